"use strict";

// In drawing order, so that the rare states are never hidden. The colours suit colour-blind eyes.
const STATES = {
  p: { name: "pending", colour: "#d3d7dc" },
  d: { name: "done", colour: "#3d85c0" },
  r: { name: "running", colour: "#f0c419" },
  w: { name: "to retry", colour: "#9b59b6" },
  f: { name: "failed", colour: "#c62d00" },
};
const ENDS = ["Finished", "Failed", "Interrupted"];
const RADIAN = Math.PI / 180;
const HALF_TILE = 0.757 * RADIAN;
const WIDEST_CLOSE_UP = 25 * RADIAN;

const element = (id) => document.getElementById(id);
const canvas = element("map");
const pen = canvas.getContext("2d");

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const direction = (lon, lat) => [Math.cos(lat) * Math.cos(lon), Math.cos(lat) * Math.sin(lon), Math.sin(lat)];
const position = ([x, y, z]) => [Math.atan2(y, x), Math.atan2(z, Math.hypot(x, y))];
const axes = (lon, lat) => [direction(lon, lat), direction(lon + Math.PI / 2, 0), direction(lon, lat + Math.PI / 2)];

function corners(lon, lat) {
  const [centre, east, north] = axes(lon, lat);
  return [[1, 1], [1, -1], [-1, -1], [-1, 1]].map(([a, b]) => {
    const [cornerLon, cornerLat] = position(centre.map((c, i) => c + HALF_TILE * (a * east[i] + b * north[i])));
    const turns = Math.round((lon - cornerLon) / (2 * Math.PI)); // keep a tile at RA 0 in one piece
    return [cornerLon + 2 * Math.PI * turns, cornerLat];
  });
}

function wholeSky() {
  const scale = canvas.width / 2.04;
  return {
    caption: "Equatorial, Hammer projection; RA 180° at the centre, east to the left; grid every 30°",
    gridStep: 30,
    project(lon, lat) {
      const half = (lon - Math.PI) / 2;
      const depth = Math.sqrt(1 + Math.cos(lat) * Math.cos(half));
      return [
        canvas.width / 2 - (scale * Math.cos(lat) * Math.sin(half)) / depth,
        canvas.height / 2 - (scale * Math.sin(lat)) / depth / 2,
      ];
    },
  };
}

function closeUp(lon, lat, radius) {
  const [centre, east, north] = axes(lon, lat);
  const scale = canvas.height / 2 / Math.tan(radius + 2 * HALF_TILE);
  const gridStep = radius > 5 * RADIAN ? 10 : 2;
  const where = `RA ${((lon / RADIAN + 360) % 360).toFixed(1)}°, Dec ${(lat / RADIAN).toFixed(1)}°`;
  return {
    caption: `Around ${where}; north up, east to the left; grid every ${gridStep}°`,
    gridStep,
    project(pointLon, pointLat) {
      const point = direction(pointLon, pointLat);
      const depth = dot(point, centre);
      if (depth < 0.3) return [NaN, NaN];
      return [
        canvas.width / 2 - (scale * dot(point, east)) / depth,
        canvas.height / 2 - (scale * dot(point, north)) / depth,
      ];
    },
  };
}

function chooseView(tiles) {
  const points = tiles.map((tile) => direction(tile.lon, tile.lat));
  const [lon, lat] = position([0, 1, 2].map((axis) => points.reduce((sum, point) => sum + point[axis], 0)));
  const middle = direction(lon, lat);
  const radius = Math.acos(points.reduce((least, point) => Math.min(least, dot(point, middle)), 1));
  return radius < WIDEST_CLOSE_UP ? closeUp(lon, lat, radius) : wholeSky();
}

function trace(path, points) {
  let lifted = true;
  for (const [x, y] of points) {
    if (!Number.isNaN(x)) path[lifted ? "moveTo" : "lineTo"](x, y);
    lifted = Number.isNaN(x);
  }
  return path;
}

function graticule(view) {
  const degrees = (from, to, step) =>
    Array.from({ length: (to - from) / step + 1 }, (_, i) => (from + i * step) * RADIAN);
  const path = new Path2D();
  for (const lon of degrees(0, 360, view.gridStep)) trace(path, degrees(-90, 90, 1).map((lat) => view.project(lon, lat)));
  for (const lat of degrees(-90, 90, view.gridStep)) trace(path, degrees(0, 360, 1).map((lon) => view.project(lon, lat)));
  return path;
}

function layOut(sky, states) {
  const tiles = sky.ids
    .map((id, index) => ({ id, index, lon: sky.ra[index] * RADIAN, lat: sky.dec[index] * RADIAN }))
    .filter((tile) => states[tile.index] in STATES);
  const view = chooseView(tiles);
  for (const tile of tiles) {
    tile.outline = trace(new Path2D(), corners(tile.lon, tile.lat).map((corner) => view.project(...corner)));
    tile.outline.closePath();
  }
  element("projection").textContent = view.caption;
  return { tiles, grid: graticule(view) };
}

function draw({ tiles, grid }, states) {
  pen.clearRect(0, 0, canvas.width, canvas.height);
  for (const [state, { colour }] of Object.entries(STATES)) {
    const few = tiles.length < 1000;
    pen.fillStyle = colour;
    pen.strokeStyle = few ? "white" : colour;
    pen.lineWidth = few ? 3 : 1;
    for (const tile of tiles.filter(({ index }) => states[index] === state)) {
      pen.fill(tile.outline);
      pen.stroke(tile.outline);
    }
  }
  pen.strokeStyle = "#0004";
  pen.lineWidth = 1;
  pen.stroke(grid);
}

const number = (value) => Math.round(value).toLocaleString("en");
const count = (states, state) => states.split(state).length - 1;

function noteOf({ step, note, states }) {
  if (step === "Waiting") return `The run waits, since ${note}.`;
  if (step === "Interrupted") return `${note || "What was finished is kept."} “crowdsource rerun” resumes the run.`;
  if (step !== "Failed") return "";
  const tiles = states.replaceAll(" ", "").length;
  return note || `${number(count(states, "f"))} of ${number(tiles)} tiles failed. “crowdsource rerun” tries them again.`;
}

function showFigures(progress) {
  element("step").textContent = element("step").dataset.step = progress.step;
  element("run").textContent = progress.run;
  element("note").hidden = !(element("note").textContent = noteOf(progress));
  for (const state in STATES) element(`count-${state}`).textContent = number(count(progress.states, state));
  element("rate").textContent = progress.rate === null ? "–" : number(progress.rate);
  element("left").textContent = progress.left ?? "–";
}

function showFailures({ failures, states }) {
  const more = count(states, "f") - failures.length;
  const rows = more > 0 ? [...failures, ["…", `and ${number(more)} more, which “crowdsource status” lists`]] : failures;
  const table = element("failures").firstChild;
  if (table.dataset.shown === JSON.stringify(rows)) return; // or text that is being copied would be unselected
  table.dataset.shown = JSON.stringify(rows);
  table.replaceChildren();
  for (const cells of rows) {
    const row = table.insertRow();
    for (const text of cells) row.insertCell().textContent = text;
  }
  element("failures").hidden = !rows.length;
}

// Once a run has ended, nothing of it runs or will be tried again.
function settled(progress) {
  if (!ENDS.includes(progress.step)) return progress;
  return { ...progress, states: progress.states.replace(/[rw]/g, "p"), left: null };
}

function tileUnder(event, tiles) {
  const scale = Math.max(canvas.width / canvas.clientWidth, canvas.height / canvas.clientHeight);
  const x = canvas.width / 2 + scale * (event.offsetX - canvas.clientWidth / 2);
  const y = canvas.height / 2 + scale * (event.offsetY - canvas.clientHeight / 2);
  return tiles.find((tile) => pen.isPointInPath(tile.outline, x, y));
}

async function watch() {
  const get = async (name) => (await fetch(`survey/${name}`)).json();
  const sky = await get("tiles.json");
  let layout = { tiles: [] }, footprint = "", states = "", progress = {};

  for (const swatch of document.querySelectorAll("#figures i")) {
    swatch.style.background = STATES[swatch.dataset.state].colour;
  }
  canvas.onmousemove = (event) => {
    const tile = tileUnder(event, layout.tiles);
    element("pointed").textContent = tile ? `${tile.id}: ${STATES[states[tile.index]].name}` : "";
  };

  for (;;) {
    const news = await get(`progress.json?after=${progress.posted ?? ""}`).catch(() => null);
    const cutOff = ENDS.includes(progress.step) ? {} : { step: "Interrupted", note: "The scheduler does not answer." };
    progress = news ?? { ...progress, ...cutOff };
    if (progress.states) {
      showFigures((progress = settled(progress)));
      showFailures(progress);
      const planned = progress.states.replace(/\S/g, "p");
      if (planned !== footprint) [layout, footprint] = [layOut(sky, planned), planned];
      if (progress.states !== states) draw(layout, (states = progress.states));
    }
    if (news === null) await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

watch();
