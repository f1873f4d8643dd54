import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from skimage.measure import block_reduce

from laminoscan.geometry import Grid, Volume
from laminoscan.results import page as viewer
from laminoscan.results.page import render_page

# Works the controls, and notes the place and the darkest point of each slice. The page's policy lets only its own
# script run, so this one runs in a frame's parent.
DRIVER = """<iframe src="report.html" width="1100" height="900"></iframe><pre></pre><script>
onload = () => setTimeout(() => {
  const page = frames[0].document, seen = {};
  const part = (name) => page.getElementById("viewer-" + name), canvas = part("canvas");
  const set = (name, value) => { part(name).value = value; part(name).dispatchEvent(new Event("input")); };
  const point = (type, x, y, more) => {
    const {left, top} = canvas.getBoundingClientRect(), Kind = type === "wheel" ? WheelEvent : PointerEvent;
    canvas.dispatchEvent(new Kind(type, {clientX: left + x, clientY: top + y, bubbles: true, ...more}));
  };
  const drag = (right, down, button = 0) => {
    point("pointerdown", 430, 280, {button});
    point("pointermove", 430 + right, 280 + down);
    point("pointerup", 0, 0);
  };
  const look = (name) => {
    const data = canvas.getContext("2d").getImageData(0, 0, 860, 560).data, dark = [];
    for (let at = 0; at < data.length / 4; at++) if (data[4 * at] < 40) dark.push(at);
    const mean = (of) => dark.reduce((sum, at) => sum + of(at), 0) / dark.length + 0.5;
    seen[name] = {
      place: part("place").value, said: part("readout").value, side: Math.sqrt(dark.length),
      at: [mean((at) => at % 860), mean((at) => Math.floor(at / 860))], grey: data[4 * (200 * 860 + 500)],
    };
  };
  part("marks").click();
  look("opened");
  set("indication", "1");
  part("reset").click();
  for (const plane of ["021", "120", "012"]) { set("plane", plane); look(plane); }
  point("wheel", 0, 0, {deltaY: -1});
  point("wheel", 0, 0, {deltaY: -1});
  look("above");
  set("slab", 5);
  look("mean");
  set("blend", "least");
  look("least");
  set("zoom", 2);
  look("zoomed");
  drag(-50, 30);
  look("panned");
  part("ruler").click();
  drag(168, 224);
  look("ruler");
  set("black", 0.05);
  set("white", 0.07);
  look("window");
  drag(0, 100, 2);
  look("dragged");
  document.querySelector("pre").textContent = JSON.stringify(seen);
}, 500);
</script>"""


def driven(page, folder):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("no Chromium is on PATH")
    (folder / "report.html").write_text(page, encoding="utf-8")
    (folder / "driver.html").write_text(DRIVER, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--allow-file-access-from-files"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += [f"--user-data-dir={folder / 'profile'}", "--virtual-time-budget=5000", "--dump-dom"]
    shown = subprocess.run([browser, *flags, (folder / "driver.html").as_uri()], capture_output=True, timeout=90)
    found = re.search("<pre>(.+)</pre>", shown.stdout.decode("utf-8"))
    assert found, shown.stderr
    return json.loads(found[1])


@pytest.mark.parametrize("most_voxels", [viewer.MOST_VOXELS, 3000], ids=["whole", "binned"])
def test_the_viewers_tools_in_chromium(inspected, tmp_path, monkeypatch, most_voxels):
    """A pore of one voxel shows in full even where the overview averages it away."""
    monkeypatch.setattr(viewer, "MOST_VOXELS", most_voxels)
    seen = driven(render_page(*inspected([(14, 20, 30), (5, 30, 12)])), tmp_path)
    assert seen["opened"]["side"] == pytest.approx(560 / 32, abs=1.5)
    assert seen["opened"]["at"] == pytest.approx([430, 280], abs=1.5)
    x, y, z = 12.5 - 30, 30.5 - 20, 5.5 - 8  # voxels from the middle
    for plane, place, (right, up), scale in [
        ("012", "z = -0.25 mm", (x, y), 14),
        ("021", "y = -0.95 mm", (x, z), 860 / 60),
        ("120", "x = -0.75 mm", (y, z), 860 / 40),
    ]:
        assert seen[plane]["place"] == place
        assert seen[plane]["at"] == pytest.approx([430 + right * scale, 280 - up * scale], abs=1.5)
    assert (seen["above"]["place"], seen["above"]["side"], seen["mean"]["side"]) == ("z = -0.05 mm", 0, 0)
    assert (seen["least"]["side"], seen["zoomed"]["side"]) == pytest.approx((14, 56), abs=1)
    assert np.subtract(seen["panned"]["at"], seen["zoomed"]["at"]) == pytest.approx([-50, 30], abs=1.5)
    assert "0.0600 /mm │ ruler 0.50 mm" in seen["ruler"]["said"]
    assert [seen[name]["grey"] for name in ("ruler", "window", "dragged")] == pytest.approx([204, 128, 64], abs=2)


def test_a_large_volume_is_averaged_to_a_bounded_size(inspected, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_VOXELS", 50_000)
    values = np.random.default_rng(0).random((101, 130, 70), np.float32)
    volume = Volume(values, Grid(values.shape, (0.1,) * 3))
    data = viewer.viewer_data(inspected()[0], volume)["blocks"][0]
    assert (data["counts"], data["binning"]) == ((24, 44, 34), (3, 3, 3))
    assert np.allclose(viewer._binned(volume, 3, 3), block_reduce(values, 3, np.nanmean, np.nan), 1e-5)
