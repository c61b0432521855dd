"""The peak memory of one worker in a run of a full tile of each field, a larger merge, and the run again.

python benchmarks/worker_memory.py WORK        the folder of speed.py serves; it needs Linux
"""

import re
import shutil
import sys
from pathlib import Path

import flows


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
    with connect(flows.Cluster(workers=1, dashboard="127.0.0.1:0"), runs / "logs") as client:
        cluster = flows.Cluster(scheduler=client.scheduler.address)
        (pid,) = client.run(lambda: Path("/proc/self").resolve().name).values()

        def report(stage: str) -> None:
            sizes = dict(re.findall(r"Vm(\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
            print(f"{stage:8} peak {int(sizes['HWM']) / 1e3:.0f} MB, then {int(sizes['RSS']) / 1e3:.0f} MB")
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # forgets the peak

        def run(name: str) -> None:
            tiles = list(TILES.values())
            flows.run_survey(flows.Survey(coadds=str(base), tiles=tiles, out=runs / name, cluster=cluster))
            report(name)

        report("start")
        run("run")
        template = read_catalog(RunFolder(runs / "run").table(TILES["sparse"]))
        flows.merge_run(make_run(runs / "large", nearest_tiles(5), template, ROWS_IN_A_TILE).path, cluster)
        report("merge")
        run("again")


if __name__ == "__main__":
    main()
