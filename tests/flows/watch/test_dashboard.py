from playwright.sync_api import expect

from flows.watch.dashboard import add_survey_page

PIXELS_OF_COLOUR = """([r, g, b]) => {
    const { data } = pen.getImageData(0, 0, canvas.width, canvas.height);
    let count = 0;
    for (let i = 0; i < data.length; i += 4) count += data[i] === r && data[i + 1] === g && data[i + 2] === b;
    return count;
}"""
RUNNING, DONE, FAILED = [0xF0, 0xC4, 0x19], [0x3D, 0x85, 0xC0], [0xC6, 0x2D, 0x00]


def test_the_survey_page_follows_a_run(job, client, page, spawn, tmp_path):
    job.settings["out"] = "<b>run"
    job.image("1497p030").unlink()
    errors = []
    page.on("pageerror", errors.append)
    page.goto(add_survey_page(client).replace("survey", "status"))
    page.get_by_role("link", name="Survey").click()

    with job.stalled("1512p030"):
        run = spawn("crowdsource", "run", "--config", job.write_config())
        expect(page.locator("#run")).to_have_text(str(job.folder / "<b>run"))
        expect(page.locator("#count-f")).to_have_text("1")
        expect(page.locator("#step")).to_have_text("Fitting")
        done_before = page.evaluate(PIXELS_OF_COLOUR, DONE)
        assert page.evaluate(PIXELS_OF_COLOUR, RUNNING) > 10_000
        assert page.evaluate(PIXELS_OF_COLOUR, FAILED) > 10_000
        page.screenshot(path=tmp_path / "during.png")

    expect(page.locator("#step")).to_have_text("Finished")
    expect(page.locator("#count-r")).to_have_text("0")
    expect(page.locator("#rate")).not_to_have_text("–")
    assert page.evaluate(PIXELS_OF_COLOUR, RUNNING) == 0
    assert page.evaluate(PIXELS_OF_COLOUR, DONE) > done_before
    assert run.wait() == 1
    assert not errors
