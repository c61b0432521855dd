"""What survey.toml can say."""

import ipaddress
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from crowdsource_core.catalog.bands import DEFAULT_BANDS, bands_with_epochs, leading_bands
from crowdsource_core.errors import InputError, did_you_mean
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.unwise.coadds.epochs import chosen_epochs, parse_epochs
from crowdsource_core.unwise.coadds.files import LAST_EPOCH, Base, is_remote, locate, places_of
from flows.config.settings_file import SettingsFile, read_settings
from flows.config.tile_lists import names_a_file

LEAST_MEMORY = 1_250_000_000
"""Bytes. A tile takes up to 1 GB, and Dask may pause a worker at 80% of its limit."""


def _absolute(path: Path, info: ValidationInfo) -> Path:
    """Make a path absolute, from the settings file's folder, so that it means the same to a scheduled run."""
    if "://" in str(path) or ":/" in str(path):
        raise ValueError("must be a local path, not a URL")
    return Path((info.context or {}).get("folder", ""), path.expanduser()).resolve()


def check_memory(size: float, subject: str) -> None:
    if size < LEAST_MEMORY:
        raise InputError(
            f"{subject} {size / 1e9:.3g} GB of memory, but a tile needs {LEAST_MEMORY / 1e9:g} GB"
        )


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _bytes(text: str) -> int:
    from dask.utils import parse_bytes

    return parse_bytes(text)


def _size(text: str) -> str:
    if _bytes(text) < 10**8:
        raise ValueError(f"{text!r} is too little: give a size such as '4GB'")
    return text


LocalPath = Annotated[Path, AfterValidator(_absolute)]
Size = Annotated[str, AfterValidator(_size)]
PathText = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, Path) else value)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Tls(_Section):
    """The certificate that the driver, the scheduler and the workers show each other."""

    ca_file: LocalPath
    cert: LocalPath
    key: LocalPath


class Slurm(_Section):
    """Jobs of `cores` one-thread workers, submitted as the run needs them."""

    interface: str
    cores: int = Field(ge=1)
    memory: Size
    max_jobs: int = Field(ge=1)
    walltime_minutes: int = Field(default=240, ge=1)
    queue: str | None = None
    account: str | None = None
    directives: list[str] = []
    prologue: list[str] = []

    @model_validator(mode="after")
    def _enough_memory(self) -> Self:
        check_memory(_bytes(self.memory) / self.cores, "each core gets")
        return self


class Cluster(_Section):
    """Where tiles are fitted, and how faults are met. None of it changes the catalog."""

    workers: int | None = Field(default=None, ge=1, le=4096)
    scheduler: str | None = None
    slurm: Slurm | None = None
    tls: Tls | None = None
    memory_limit: Size | None = None
    dashboard: str = Field(default="127.0.0.1:8787", pattern=r"^[\w.-]+:\d{1,5}$")
    retries: int = Field(default=3, ge=0, le=20)
    retry_seconds: float = Field(default=10, ge=0)
    timeout_seconds: float = Field(default=1800, gt=0)
    max_downloads: int = Field(default=8, ge=1)
    outage_seconds: float = Field(default=21_600, gt=0)
    stall_seconds: float | None = Field(default=None, gt=0)
    cache_dir: LocalPath | None = None
    cache_size: Size = "100GB"

    @field_validator("dashboard")
    @classmethod
    def _on_loopback(cls, address: str) -> str:
        if not is_loopback(address.partition(":")[0]):
            raise ValueError("it has no password, so it must be on 127.0.0.1; reach it through ssh -L")
        return address

    @field_validator("memory_limit")
    @classmethod
    def _enough_memory(cls, limit: str | None) -> str | None:
        if limit:
            check_memory(_bytes(limit), "that is")
        return limit

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.workers, self.scheduler, self.slurm)) > 1:
            raise ValueError("give only one of workers, scheduler and slurm")
        return self


class Limits(_Section):
    """How far any one tile of a scheduled run may differ from the last good run's."""

    lost_share: float | None = Field(default=None, ge=0)
    gained_share: float | None = Field(default=None, ge=0)
    flux_shift: float | None = Field(default=None, ge=0)
    place_shift: float | None = Field(default=None, ge=0)
    depth_loss: float | None = Field(default=None, ge=0)


class Survey(_Section):
    """A run: which coadds, which tiles, how to fit them, and where the results go."""

    coadds: PathText | tuple[PathText, ...]
    tiles: PathText | list[str]
    out: LocalPath
    epoch: int | None = Field(default=None, ge=0, le=LAST_EPOCH)
    bands: tuple[str, ...] = DEFAULT_BANDS
    psf_dir: LocalPath | None = None
    preset: str = "default"
    fit: dict[str, Any] = {}
    keep_images: bool = False
    astrometry: LocalPath | None = None
    cluster: Cluster = Cluster()
    epochs: Literal["all"] | tuple[int, ...] | None = None
    artificial_stars: bool = False
    reference: LocalPath | None = None
    previous: LocalPath | None = None
    keep_runs: int | None = Field(default=None, ge=1)
    publish: PathText | None = None
    limits: Limits = Limits()

    def fit_settings(self) -> FitSettings:
        return FitSettings.preset(self.preset, **self.fit)

    @field_validator("coadds")
    @classmethod
    def _locate_coadds(cls, base: Base, info: ValidationInfo) -> Base:
        return locate([each if is_remote(each) else _absolute(Path(each), info) for each in places_of(base)])

    @field_validator("publish")
    @classmethod
    def _locate_store(cls, url: str | None, info: ValidationInfo) -> str | None:
        return url and str(locate(url) if is_remote(url) else _absolute(Path(url), info))

    @field_validator("tiles")
    @classmethod
    def _locate_tile_list(cls, spec: str | list[str], info: ValidationInfo) -> str | list[str]:
        return str(_absolute(Path(spec), info)) if isinstance(spec, str) and names_a_file(spec) else spec

    @field_validator("epochs", mode="before")
    @classmethod
    def _list_epochs(cls, epochs: Any, info: ValidationInfo) -> Any:
        if epochs is None:
            return None
        if info.data.get("epoch") is not None:
            raise ValueError("give only one of epoch and epochs")
        chosen = chosen_epochs(
            parse_epochs(",".join(map(str, epochs)) if isinstance(epochs, list | tuple) else str(epochs))
        )
        return "all" if chosen is None else tuple(chosen)

    @model_validator(mode="after")
    def _fit_suits_bands(self) -> Self:
        (bands_with_epochs if self.epochs else leading_bands)(self.bands)
        self.fit_settings().detection_colours(len(self.bands))
        return self


def load_survey(path: str | os.PathLike[str] | None = None, **overrides: Any) -> Survey:
    """Read the settings of a run.

    Args:
        path: A survey.toml; or None, if the overrides say all.
        overrides: They replace its keys. Those of `fit` and `cluster` are merged in.

    Example:
        >>> load_survey(coadds="coadds", tiles="all", out="sky", cluster={"workers": 8}).cluster.workers
        8
    """
    file = _read(path)
    settings = dict(file.settings) if file else {}
    for key, value in overrides.items():
        if key in ("coadds", "tiles", "out", "psf_dir", "astrometry", "reference", "previous", "publish"):
            value = _from_working_directory(key, value)
        settings[key] = _merged(settings.get(key, {}), value) if key in ("fit", "cluster") else value
    return _validated(Survey, settings, file)


def load_cluster(path: str | os.PathLike[str] | None = None, **overrides: Any) -> Cluster:
    """Read only the [cluster] section of a survey.toml."""
    file = _read(path)
    return _validated(
        Cluster, _merged(file.settings.get("cluster", {}) if file else {}, overrides), file, "cluster"
    )


def _read(path: str | os.PathLike[str] | None) -> SettingsFile | None:
    known = {*Survey.model_fields, *Cluster.model_fields, *FitSettings.__dataclass_fields__}
    return read_settings(Path(path), known) if path else None


def _from_working_directory(key: str, value: Any) -> Any:
    if key == "coadds" and isinstance(value, list | tuple):
        return [_from_working_directory(key, each) for each in value]
    is_path = isinstance(value, str | Path) and not is_remote(str(value))
    return (
        Path(value).expanduser().absolute()
        if is_path and (key != "tiles" or names_a_file(str(value)))
        else value
    )


def _merged(section: Any, overrides: dict[str, Any]) -> Any:
    if not isinstance(section, dict):
        return section
    kinds = {"workers", "scheduler", "slurm"}
    replaced = kinds if kinds & overrides.keys() else set()
    return {key: value for key, value in section.items() if key not in replaced} | overrides


_Model = TypeVar("_Model", bound=_Section)


def _validated(model: type[_Model], settings: Any, file: SettingsFile | None, *section: str) -> _Model:
    try:
        return model.model_validate(settings, context={"folder": file.path.parent if file else Path()})
    except ValidationError as errors:
        # A misspelt key also leaves the right one missing, and is the better clue.
        error = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
        key = [*section, *(str(part) for part in error["loc"] if "[" not in str(part) and part != "str")]
        problem = "required" if error["type"] == "missing" else error["msg"].removeprefix("Value error, ")
        if error["type"] == "extra_forbidden":
            problem = _unknown(key)
        # The fit's settings are checked together, and their messages name the one at fault.
        fit = settings.get("fit", {}) if model is Survey and not key else {}
        named = [name for name in re.findall(r"\w+", problem) if name in fit]
        where = key or (
            ["fit", named[0]] if named else [name for name in ("preset", "bands") if name in problem]
        )
        place = file.place(where) if file else ""
        raise InputError(": ".join(part for part in (place, ".".join(key), problem) if part)) from None


def _unknown(key: list[str]) -> str:
    *parents, name = key
    sections: dict[str, type[_Section]] = {
        "": Survey,
        "cluster": Cluster,
        "limits": Limits,
        "cluster.slurm": Slurm,
        "cluster.tls": Tls,
    }
    known: dict[str, Iterable[str]] = {section: model.model_fields for section, model in sections.items()}
    known["fit"] = FitSettings.__dataclass_fields__
    if home := next((section for section, names in known.items() if name in names), None):
        return f"unknown setting (it belongs under [{home}])"
    if name in known[""]:
        return "unknown setting (it belongs at the top, before any section)"
    anywhere = [f"{section}.{each}".lstrip(".") for section, names in known.items() for each in names]
    return "unknown setting" + (did_you_mean(name, known[".".join(parents)]) or did_you_mean(name, anywhere))
