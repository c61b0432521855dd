"""The commands that make and tend a run folder."""

import argparse
import json
from pathlib import Path

import flows
from crowdsource_core.errors import InputError
from flows.cli.options import (
    TILES_HELP,
    Subparsers,
    add_astrometry_options,
    add_cluster_options,
    add_coadds_option,
    add_command,
    add_epoch_option,
    add_fit_options,
    cluster_settings,
    fit_changes,
    given,
)

_IMAGES_HELP = "also keep each tile's model, sky and PSF"
_STARS_HELP = "also measure completeness, for `maps`"


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "run", run)
    add_coadds_option(parser, required=False)
    parser.add_argument("--tiles", metavar="SPEC", help=TILES_HELP)
    parser.add_argument("--out", metavar="RUN", help="the run folder")
    parser.add_argument("--keep-images", action="store_const", const=True, help=_IMAGES_HELP)
    parser.add_argument("--artificial-stars", action="store_const", const=True, help=_STARS_HELP)
    parser.add_argument("--previous", metavar="RUN", help="reuse its unchanged tiles, and keep its ids")
    add_epoch_option(parser)
    add_astrometry_options(parser)
    add_cluster_options(parser)
    add_fit_options(parser)

    parser = add_command(subparsers, "status", status)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("--json", action="store_true", help="list every tile, for scripts")
    parser.add_argument("--ask-server", action="store_true", help="also check coadds that are at a URL")

    parser = add_command(subparsers, "rerun", rerun)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("--tiles", metavar="SPEC", help=f"fit these, even if done: {TILES_HELP}")
    parser.add_argument("--keep-images", action="store_true", help=_IMAGES_HELP)
    parser.add_argument("--artificial-stars", action="store_true", help=_STARS_HELP)
    add_cluster_options(parser)

    parser = add_command(subparsers, "merge", merge)
    parser.add_argument("run", type=Path, metavar="RUN")
    add_cluster_options(parser)

    parser = add_command(subparsers, "schedule", schedule)
    parser.set_defaults(prefect_log_level="INFO")  # only Prefect can tell of the firings
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="a survey.toml")
    parser.add_argument("--cron", required=True, help="when to run, such as '0 2 1 * *'")
    parser.add_argument("--timezone", default="UTC", help="the time zone of --cron (default: UTC)")
    parser.add_argument("--name", help="the name of the deployments (default: that of the file)")


def run(args: argparse.Namespace) -> int:
    """Fit tiles on a Dask cluster and merge them; run it again to resume."""
    settings = given(
        args,
        "coadds",
        "tiles",
        "out",
        "bands",
        "psf_dir",
        "preset",
        "epoch",
        "epochs",
        "keep_images",
        "astrometry",
        "reference",
        "previous",
        "artificial_stars",
    )
    if not args.config and (missing := [key for key in ("coadds", "tiles", "out") if key not in settings]):
        raise InputError(f"run needs --{missing[0]}, or a --config that sets it")
    cluster = given(args, "workers", "scheduler")
    return show(
        flows.run_survey(flows.load_survey(args.config, **settings, fit=fit_changes(args), cluster=cluster))
    )


def status(args: argparse.Namespace) -> int:
    """Show a run's progress and why tiles failed."""
    state = flows.read_status(args.run, ask_server=args.ask_server)
    reasons = {tile: failure.reason for tile, failure in state.failed.items()}
    print(
        json.dumps({"done": state.done, "failed": reasons, "pending": state.pending}) if args.json else state
    )
    return 1 if state.failed or state.catalog_damage else 0


def rerun(args: argparse.Namespace) -> int:
    """Fit a run's failed, pending and outdated tiles, then update its catalog."""
    extras = {"keep_images": args.keep_images, "artificial_stars": args.artificial_stars}
    return show(flows.rerun_tiles(args.run, args.tiles, cluster_settings(args), **extras))


def merge(args: argparse.Namespace) -> int:
    """Build a run's HATS catalog afresh from the tiles that are done."""
    return show(flows.merge_run(args.run, cluster_settings(args)))


def schedule(args: argparse.Namespace) -> int:
    """Serve Prefect deployments that make a dated run whenever the coadds have changed."""
    flows.serve_schedule(args.config, args.cron, args.timezone, args.name)
    return 0


def show(state: "flows.RunStatus") -> int:
    print(state)
    return 1 if state.failed else 0
