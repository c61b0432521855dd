"""What a worker is given, and what it loads."""

import subprocess
import sys
from itertools import pairwise

from distributed import SchedulerPlugin


def test_each_tile_has_all_its_subregions_fitted_before_the_next(job, client):
    class Ranks(SchedulerPlugin):
        name = "ranks"

        def start(self, scheduler):
            self.scheduler, self.ranks = scheduler, {}

        def transition(self, key, start, finish, *args, **kwargs):
            if str(key).startswith("fit-") and finish == "processing":
                self.ranks.setdefault(key.split("-")[1], []).append(self.scheduler.tasks[key].priority)

    client.register_plugin(Ranks())
    try:
        job.run()
        ranks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins["ranks"].ranks)
    finally:
        client.unregister_scheduler_plugin("ranks")
    assert sorted(ranks) == job.tiles
    assert all(max(first) < min(second) for first, second in pairwise(sorted(ranks.values(), key=min)))


def test_a_worker_starts_with_the_fit_and_merges_without_hats():
    script = "import sys, flows.worker_setup, flows.merge.collection, flows.merge.seams; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "crowdsource_core.fit.loop" in modules
    assert "hats" not in modules
