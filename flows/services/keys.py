"""The TLS keys of a Dask cluster. Whoever can connect to a scheduler runs code as its owner."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Security

from crowdsource_core.errors import InputError, writing
from flows.config.settings import Cluster, Tls
from flows.errors import one_line
from flows.store.run_folder import KEYS_PREFIX


@contextmanager
def cluster_keys(settings: Cluster, logs: Path) -> Iterator[Security | None]:
    """The given keys, or else temporary ones. Only someone else's scheduler may have none."""
    if settings.tls:
        yield _from_files(settings.tls)
    elif settings.scheduler:
        usual = _usual_keys()
        yield _from_files(usual) if settings.scheduler.startswith("tls://") and usual.key.exists() else None
    elif settings.slurm:
        # The jobs read them from the shared disk, in a folder that only we can enter.
        with TemporaryDirectory(prefix=KEYS_PREFIX, dir=logs, ignore_cleanup_errors=True) as folder:
            yield _from_files(_saved(Security.temporary(), Path(folder)))
    else:
        yield Security.temporary()


def _usual_keys() -> Tls:
    """Where deploy/dask-scheduler.sh keeps those that it makes."""
    settings = os.environ.get("XDG_CONFIG_HOME") or "~/.config"
    return _in_folder(Path(os.environ.get("TLS_DIR") or f"{settings}/crowdsource/tls"))


def _in_folder(folder: Path) -> Tls:
    return Tls(ca_file=folder / "ca.pem", cert=folder / "cert.pem", key=folder / "key.pem")


def _saved(security: Security, folder: Path) -> Tls:
    files, texts = _in_folder(folder), security.get_tls_config_for_role("worker")
    for name, path in files:
        with writing(path):
            path.touch(0o600)
            path.write_text(texts[name])
    return files


def _from_files(tls: Tls) -> Security:
    ca_file, cert, key = str(tls.ca_file), str(tls.cert), str(tls.key)
    try:
        ssl.create_default_context(cafile=ca_file).load_cert_chain(cert, key)
    except OSError as error:
        raise InputError(f"{ca_file}, {cert}, {key}: not usable for TLS ({one_line(error)})") from None
    roles = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=ca_file, **roles)
