"use strict";
const part = (name) => document.getElementById("viewer-" + name);
const data = JSON.parse(part("data").textContent);
const canvas = part("canvas"), pen = canvas.getContext("2d");
const clamp = (value, least, most) => Math.max(least, Math.min(value, most));
const size = data.counts.map((count, axis) => count * data.voxel[axis]);
const axes = () => [...part("plane").value].map(Number);
const voxelOf = (mm, axis) => clamp(Math.floor((mm - data.low[axis]) / data.voxel[axis]), 0, data.counts[axis] - 1);
const centreOf = (index, axis) => data.low[axis] + (index + 0.5) * data.voxel[axis];
const lengthText = (mm) => (mm / data.unit.mm).toFixed(data.unit.decimals);
// Points are (x, y, z) in mm. The slice runs through `middle`, which is also the middle of the canvas.
let middle = [...data.start], ruler = [], held = null, pointer = null, shown = [];

const fitted = () => Math.min(...[canvas.width, canvas.height].map((side, index) => side / size[axes()[index]]));
const scale = () => fitted() * 2 ** part("zoom").valueAsNumber;

// The point in the canvas's middle, kept where the slice fills it best.
function centre() {
  const point = [...middle];
  [canvas.width, canvas.height].forEach((side, index) => {
    const axis = axes()[index], play = Math.max(size[axis] - side / scale(), 0) / 2, half = data.low[axis] + size[axis] / 2;
    point[axis] = clamp(point[axis], half - play, half + play);
  });
  return point;
}

function placer() {
  const [across, up] = axes(), origin = centre(), perMm = scale();
  return (point) => [
    canvas.width / 2 + (point[across] - origin[across]) * perMm,
    canvas.height / 2 - (point[up] - origin[up]) * perMm,
  ];
}

function pointUnder(event) {
  const [across, up, normal] = axes(), box = canvas.getBoundingClientRect(), point = centre();
  point[across] += ((event.clientX - box.left) / box.width - 0.5) * canvas.width / scale();
  point[up] -= ((event.clientY - box.top) / box.height - 0.5) * canvas.height / scale();
  point[normal] = centreOf(voxelOf(middle[normal], normal), normal);
  return point;
}

const slabHalf = () => Math.floor(Math.max(part("slab").valueAsNumber || 1, 1) / 2);

// A block's values in the slab, with the top row first; null unless it holds the whole slab.
function layerOf(block) {
  const [across, up, normal] = axes(), index = voxelOf(middle[normal], normal), blend = part("blend").value;
  const [first, last] = [index - slabHalf(), index + slabHalf()].map((end) =>
    Math.floor((clamp(end, 0, data.counts[normal] - 1) - block.first[normal]) / block.binning[normal]));
  if (first < 0 || last >= block.counts[normal]) return null;
  const key = [normal, first, last, blend].join();
  if (block.layer?.key === key) return block.layer;
  const width = block.counts[across], height = block.counts[up], values = new Float32Array(width * height);
  const strides = [4, 4 * block.counts[0], 4 * block.counts[0] * block.counts[1]], [black, white] = block.window;
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const start = (height - 1 - row) * strides[up] + column * strides[across];
      let least = 255, greatest = 0, sum = 0;
      for (let layer = first; layer <= last; layer++) {
        const at = start + layer * strides[normal], grey = (256 * block.greys[at] + block.greys[at + 1]) / 257;
        least = Math.min(least, grey);
        greatest = Math.max(greatest, grey);
        sum += grey;
      }
      const grey = blend === "least" ? least : blend === "greatest" ? greatest : sum / (last - first + 1);
      values[row * width + column] = black + grey / 255 * (white - black);
    }
  }
  return (block.layer = {key, block, width, height, values});
}

function paint({block, width, height, values}) {
  const black = part("black").valueAsNumber, span = part("white").valueAsNumber - black, image = new ImageData(width, height);
  values.forEach((value, at) => {
    image.data.fill(255 * (value - black) / span, 4 * at, 4 * at + 3);
    image.data[4 * at + 3] = 255;
  });
  const small = new OffscreenCanvas(width, height);
  small.getContext("2d").putImageData(image, 0, 0);
  const [[left, bottom], [right, top]] = [0, 1].map((end) => placer()(block.first.map((first, axis) =>
    data.low[axis] + (first + end * block.counts[axis] * block.binning[axis]) * data.voxel[axis])));
  pen.imageSmoothingEnabled = right - left < 2 * width;
  pen.drawImage(small, left, top, right - left, bottom - top);
}

// The centres of a mask's voxels.
function pointsOf({first_voxel: first, shape, runs}) {
  const points = [];
  let voxel = 0;
  runs.split(" ").map(Number).forEach((run, number) => {
    for (let next = voxel; number % 2 && next < voxel + run; next++) {
      const within = [next % shape[2], Math.floor(next / shape[2]) % shape[1], Math.floor(next / shape[2] / shape[1])];
      points.push(within.map((index, axis) => centreOf(first[2 - axis] + index, axis)));
    }
    voxel += run;
  });
  return points;
}

// A wide disc around each place, less a narrower one, leaves a line around them all.
function outline(places, radius, colour) {
  const layer = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  layer.fillStyle = colour;
  for (const [reach, mode] of [[radius + 2, "source-over"], [radius, "destination-out"]]) {
    layer.globalCompositeOperation = mode;
    for (const [x, y] of places) {
      layer.beginPath();
      layer.arc(x, y, reach, 0, 2 * Math.PI);
      layer.fill();
    }
  }
  pen.drawImage(layer.canvas, 0, 0);
}

function mark(indication) {
  const normal = axes()[2], placeOf = placer(), level = centreOf(voxelOf(middle[normal], normal), normal);
  const isCut = (point, reach) => Math.abs(point[normal] - level) <= reach + (slabHalf() + 0.499) * data.voxel[normal];
  pen.strokeStyle = pen.fillStyle = indication.colour;
  if (indication.mask) {
    const cut = (indication.points ??= pointsOf(indication.mask)).filter((point) => isCut(point, 0)).map(placeOf);
    const places = [...new Map(cut.map((place) => [place.map(Math.round).join(), place])).values()];
    if (!places.length) return;
    const radius = 1.5 * Math.max(...data.voxel) * scale() + 5;
    outline(places, radius, indication.colour);
    const [x, y] = places.reduce((one, other) => (other[0] > one[0] ? other : one));
    pen.fillText(indication.id, x + radius + 5, y + 4);
  } else if (isCut(indication.centre, indication.radius)) {
    const [x, y] = placeOf(indication.centre), radius = 1.4 * indication.radius * scale() + 7;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.stroke();
    pen.fillText(indication.id, x + radius + 3, y + 4);
  }
}

function valueAt(point) {
  const [across, up] = axes();
  for (const {block, width, height, values} of [...shown].reverse()) {
    const [column, row] = [across, up].map((axis) =>
      Math.floor(((point[axis] - data.low[axis]) / data.voxel[axis] - block.first[axis]) / block.binning[axis]));
    if (column >= 0 && column < width && row >= 0 && row < height) return values[(height - 1 - row) * width + column];
  }
  return null;
}

function readOut() {
  const value = pointer && valueAt(pointer), said = [];
  if (value !== null) {
    said.push(`${pointer.map((mm, axis) => `${"xyz"[axis]} ${lengthText(mm)}`).join("  ")} ${data.unit.symbol}`);
    said.push(`${value.toPrecision(3)} /mm`);
  }
  if (ruler.length) said.push(`ruler ${lengthText(Math.hypot(...ruler[0].map((mm, axis) => mm - ruler[1][axis])))} ${data.unit.symbol}`);
  part("readout").value = said.join(" │ ");
}

function draw() {
  const normal = axes()[2], index = voxelOf(middle[normal], normal);
  pen.fillStyle = "#e3eefa";
  pen.fillRect(0, 0, canvas.width, canvas.height);
  (shown = data.blocks.map(layerOf).filter(Boolean)).forEach(paint);
  pen.font = "bold 13px sans-serif";
  pen.lineWidth = 2;
  if (part("marks").checked) data.defects.forEach(mark);
  pen.strokeStyle = "#00b85c";
  pen.beginPath();
  ruler.map(placer()).forEach((place) => pen.lineTo(...place));
  pen.stroke();
  part("slice").max = data.counts[normal] - 1;
  part("slice").value = index;
  part("place").value = `${"xyz"[normal]} = ${lengthText(centreOf(index, normal))} ${data.unit.symbol}`;
  readOut();
}

function setWindow(black, white) {
  part("black").value = black.toPrecision(4);
  part("white").value = white.toPrecision(4);
}

function reset() {
  setWindow(...data.blocks[0].window);
  part("zoom").value = 0;
  part("slab").value = 1;
  ruler = [];
  draw();
}

function goTo(indication) {
  if (!indication) return;
  middle = [...indication.centre];
  const side = Math.max((indication.mask ? 3 : 8) * indication.radius, 32 * data.voxel[0]);
  part("zoom").value = Math.log2(canvas.height / side / fitted());
  draw();
}

function stepTo(index) {
  const normal = axes()[2];
  middle[normal] = centreOf(clamp(index, 0, data.counts[normal] - 1), normal);
  draw();
}

function drag(event) {
  if (held.button === 2) {
    const [black, white] = held.window, width = (white - black) * 4 ** ((event.clientX - held.x) / 400);
    const level = (black + white) / 2 + (white - black) * (event.clientY - held.y) / 400;
    setWindow(level - width / 2, level + width / 2);
  } else if (part("ruler").checked) {
    ruler = [held.point, pointer];
  } else {
    middle = centre();
    for (const axis of axes().slice(0, 2)) middle[axis] += held.point[axis] - pointer[axis];
  }
  draw();
}

function listen() {
  for (const name of ["plane", "marks", "blend", "slab", "zoom", "black", "white"]) part(name).oninput = draw;
  part("slice").oninput = () => stepTo(part("slice").valueAsNumber);
  part("indication").oninput = () => goTo(data.defects[part("indication").value]);
  part("ruler").oninput = () => { ruler = []; draw(); };
  part("reset").onclick = reset;
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onpointerdown = (event) => {
    const window = ["black", "white"].map((name) => part(name).valueAsNumber);
    held = {button: event.button, x: event.clientX, y: event.clientY, point: pointUnder(event), window};
  };
  addEventListener("pointerup", () => { held = null; });
  canvas.onpointermove = (event) => {
    pointer = pointUnder(event);
    if (held) drag(event);
    else readOut();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    if (!event.ctrlKey) return stepTo(part("slice").valueAsNumber - Math.sign(event.deltaY));
    const fixed = pointUnder(event);
    middle = centre();
    part("zoom").value = part("zoom").valueAsNumber - 0.3 * Math.sign(event.deltaY);
    const moved = pointUnder(event);
    middle = centre().map((mm, axis) => mm + fixed[axis] - moved[axis]);
    draw();
  };
}

const load = (block) => new Promise((done) => {
  const sheet = new Image();
  sheet.onload = () => {
    const store = new OffscreenCanvas(sheet.width, sheet.height).getContext("2d");
    store.drawImage(sheet, 0, 0);
    block.greys = store.getImageData(0, 0, sheet.width, sheet.height).data;
    done();
  };
  sheet.src = block.png;
});

Promise.all(data.blocks.map(load)).then(() => {
  data.defects.forEach((indication, index) => part("indication").add(new Option(`${indication.kind} ${indication.id}`, index)));
  part("plane").value = data.plane;
  part("zoom").max = Math.max(Math.ceil(Math.log2(Math.max(...data.counts) / 8)), 1);
  listen();
  reset();
  goTo(data.defects[0]);
  const section = document.getElementById("viewer");
  section.hidden = false;
  if (location.hash === "#viewer") section.scrollIntoView();
});
