import signal

from distributed import Client
from playwright.sync_api import expect

import flows
from flows.watch.dashboard import add_survey_page, post_progress
from flows.watch.progress import Progress

PIXELS_OF_COLOUR = """([r, g, b]) => {
    const { data } = pen.getImageData(0, 0, canvas.width, canvas.height);
    let count = 0;
    for (let i = 0; i < data.length; i += 4) count += data[i] === r && data[i + 1] === g && data[i + 2] === b;
    return count;
}"""
RUNNING, DONE, FAILED = [0xF0, 0xC4, 0x19], [0x3D, 0x85, 0xC0], [0xC6, 0x2D, 0x00]


def test_the_survey_page_follows_a_run_that_is_interrupted_fails_and_is_mended(
    job, client, page, spawn, tmp_path
):
    def expect_counts(step, **counts):
        expect(page.locator("#step")).to_have_text(step)
        for state in "drwfp":
            expect(page.locator(f"#count-{state}")).to_have_text(str(counts.get(state, 0)))
        page.screenshot(path=tmp_path / f"{step}.png")

    job.settings["out"], job.out = "<b>run", job.folder / "<b>run"
    whole = job.image("1497p030").read_bytes()
    job.image("1497p030").unlink()
    errors = []
    page.on("pageerror", errors.append)
    page.goto(add_survey_page(client).replace("survey", "status"))
    page.get_by_role("link", name="Survey").click()
    page.goto(f"{page.url}/")

    with job.stalled("1512p030"):
        run = spawn("crowdsource", "run", "--config", job.write_config())
        expect(page.locator("#run")).to_have_text(str(job.out))
        expect_counts("Fitting", d=2, r=1, f=1)
        expect(page.locator("#failures")).to_contain_text(f"1497p030{job.image('1497p030')}: no such file")
        assert "2 done, 1 failed, 1 running, 0 to retry, 0 pending" in str(flows.read_status(job.out))
        done_before = page.evaluate(PIXELS_OF_COLOUR, DONE)
        assert page.evaluate(PIXELS_OF_COLOUR, RUNNING) > 10_000
        assert page.evaluate(PIXELS_OF_COLOUR, FAILED) > 10_000
        run.send_signal(signal.SIGINT)
        assert run.wait() == 130
        expect_counts("Interrupted", d=2, p=1, f=1)

    job.rerun()
    expect_counts("Failed", d=3, f=1)
    expect(page.locator("#note")).to_contain_text("1 of 4 tiles failed")
    assert page.evaluate(PIXELS_OF_COLOUR, RUNNING) == 0
    assert page.evaluate(PIXELS_OF_COLOUR, DONE) > done_before

    job.image("1497p030").write_bytes(whole)
    job.rerun()
    expect_counts("Finished", d=4)
    expect(page.locator("#failures")).to_be_hidden()
    expect(page.locator("#rate")).not_to_have_text("–")

    progress = Progress(flows.read_status(job.out), job.tiles[:1])
    progress.wait("there is no worker")
    with Client(client.scheduler.address, security=client.security, set_as_default=False) as driver:
        post_progress(driver, progress)
        expect_counts("Waiting", d=3, p=1)
        expect(page.locator("#note")).to_have_text("The run waits, since there is no worker.")
    expect(page.locator("#step")).to_have_text("Interrupted")  # as if it had been killed
    assert not errors
