"""The commands that make a release of a run."""

import argparse
import json
from pathlib import Path

import flows
from flows.cli.options import Subparsers, add_cluster_options, add_command, cluster_settings
from flows.cli.outputs import check_outputs


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "compare", compare)
    parser.add_argument("old", type=Path, metavar="OLD")
    parser.add_argument("new", type=Path, metavar="NEW")
    parser.add_argument("--out", type=Path, metavar="PAGE", help="default: NEW/compare.html")
    parser.add_argument("--json", action="store_true", help="list every tile, for scripts")
    add_cluster_options(parser)

    parser = add_command(subparsers, "publish", publish)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("url", metavar="URL", help="a folder, or an address such as s3://bucket/unwise")


def compare(args: argparse.Namespace) -> int:
    """Say which tiles differ between two runs, why, and by how much."""
    check_outputs({"page": (page := args.out or args.new / "compare.html")})
    comparison = flows.compare_runs(args.old, args.new, cluster_settings(args), page=page)
    print(json.dumps(comparison.to_json()) if args.json else f"{comparison}\nPage: {page}")
    return 0


def publish(args: argparse.Namespace) -> int:
    """Copy a run's catalog, maps and report to an address, as its latest version."""
    print(flows.publish_run(args.run, args.url))
    return 0
