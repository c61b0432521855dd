"""The peak memory of one worker in a run of a full tile of each field, a larger merge, and other work.

python benchmarks/worker_memory.py WORK            the folder of speed.py serves; it needs Linux
python benchmarks/worker_memory.py WORK EPOCHS     also `--epochs all`, on time-resolved coadds of 1497p015
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import flows

MAKE_KEYS = Path(__file__).parents[1] / "deploy/make-certificates.sh"


def main() -> None:
    # A worker imports this file again, and should hold only what a real one does.
    from merge import ROWS_IN_A_TILE, make_run, nearest_tiles
    from speed import TILES, coadds

    from crowdsource_core.unwise import read_catalog
    from flows.services.cluster import connect
    from flows.store.run_folder import RunFolder

    work = Path(sys.argv[1])
    shutil.rmtree(runs := work / "runs", ignore_errors=True)
    for field in TILES:
        shutil.copytree(coadds(work, field, 2048), base := runs / "coadds", dirs_exist_ok=True)
    subprocess.run([MAKE_KEYS, runs / "tls"], check=True, capture_output=True)
    keys = {"ca_file": runs / "tls/ca.pem", "cert": runs / "tls/cert.pem", "key": runs / "tls/key.pem"}
    with connect(flows.Cluster(workers=1, dashboard="127.0.0.1:0", tls=keys), runs / "logs") as client:
        cluster = flows.Cluster(scheduler=client.scheduler.address, tls=keys)
        (pid,) = client.run(lambda: Path("/proc/self").resolve().name).values()

        def report(stage: str) -> None:
            sizes = dict(re.findall(r"Vm(\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
            print(f"{stage:8} peak {int(sizes['HWM']) / 1e3:.0f} MB, then {int(sizes['RSS']) / 1e3:.0f} MB")
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # forgets the peak

        def run(name: str, **changes: object) -> None:
            usual = {"coadds": str(base), "tiles": list(TILES.values()), "cluster": cluster}
            flows.run_survey(flows.Survey(out=runs / name, **usual | changes))
            report(name)

        report("start")
        run("run")
        template = read_catalog(RunFolder(runs / "run").table(TILES["sparse"]))
        flows.merge_run(make_run(runs / "large", nearest_tiles(5), template, ROWS_IN_A_TILE).path, cluster)
        report("merge")
        run("again")
        run("images", keep_images=True, artificial_stars=True)
        rows = read_catalog(RunFolder(runs / "run").table(TILES["bulge"]))
        positions = rows.filter(rows["primary"]).select(["ra", "dec"])  # the others are of absent tiles
        flows.force_positions(positions, str(base), runs / "forced.parquet", cluster=cluster)
        report("force")
        for epochs in sys.argv[2:]:
            run("epochs", coadds=epochs, tiles=[TILES["sparse"]], epochs="all")


if __name__ == "__main__":
    main()
