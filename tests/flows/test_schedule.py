import signal

import pytest

import flows
from crowdsource_core.errors import InputError
from flows.planning import plan_run
from flows.schedule import dated_runs, scheduled_flow, scheduled_rerun_flow
from flows.store.files import locked


def finished_runs(out):
    return [run for run in dated_runs(out) if flows.read_status(run).catalog_is_current]


def test_a_server_fires_the_schedule_twice_and_two_catalogs_result(
    job, undisturbed, prefect, spawn, wait_until
):
    every_15_seconds = "* * * * * */15"
    serving = spawn("crowdsource", "schedule", "--config", job.write_config(), "--cron", every_15_seconds)
    wait_until(lambda: len(finished_runs(job.out)) >= 2 or serving.poll() is not None)
    serving.send_signal(signal.SIGINT)
    serving.wait()

    first, second = finished_runs(job.out)[:2]
    assert job.catalog(first) == job.catalog(second) == undisturbed.catalog()
    assert prefect.read_deployment_by_name("scheduled-rerun/survey").parameters == {"config": str(job.config)}


def test_a_firing_finishes_the_interrupted_run_before_its_own(job, undisturbed):
    interrupted = job.out / "2020-01-01T000000"
    plan_run(flows.load_survey(job.write_config(), out=interrupted))
    scheduled_flow(job.config)

    old, new = finished_runs(job.out)
    assert old == interrupted
    assert job.catalog(old) == undisturbed.catalog()
    assert (old / "catalog/tiles.json").stat().st_mtime < (new / "run.json").stat().st_mtime


def test_a_firing_is_skipped_while_another_is_going(job):
    job.out.mkdir()
    with locked(job.out):
        assert scheduled_flow(job.write_config(), return_state=True).name == "Skipped"
    assert dated_runs(job.out) == []


def test_the_rerun_deployment_takes_only_the_schedules_own_runs(job, undisturbed):
    for name in ("2020-01-01T000000", "2021-01-01T000000"):
        plan_run(flows.load_survey(job.write_config(), out=job.out / name))
    scheduled_rerun_flow(job.config)
    assert finished_runs(job.out) == [job.out / "2021-01-01T000000"]
    with pytest.raises(InputError, match="has no run"):
        scheduled_rerun_flow(job.config, str(undisturbed.out))
