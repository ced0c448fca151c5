"use strict";
// Lines and dots on a graticule. What to draw comes from panels.py.

const STYLES = {
  output: { colour: "#ffd83d", width: 1.5 },
  overall: { colour: "#4cc2ff", width: 1.8 },
  history: { colour: "#4cc2ff", width: 1.4 },
  frozen: { colour: "#c792ea", width: 1.2 },
  mask: { colour: "#ff6b6b", width: 1.5, above: "rgba(255, 107, 107, .09)" },
  guide: { colour: "#7d8a9c", width: 1, dash: [5, 4] },
  samples: { colour: "rgba(255, 216, 61, .22)", dot: 1.5 },
  symbols: { colour: "rgba(255, 216, 61, .6)", dot: 1.8 },
  ideal: { colour: "#4cc2ff", cross: 7 },
};
const GRID = "#1b2430", FRAME = "#344052", LETTERS = "#97a3b4", BRIGHT = "#e8edf4";
const BEHIND = "rgba(7, 10, 14, .85)"; // text that lies over a trace

function unpacked(text) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
  return new Float32Array(bytes.buffer);
}

// The least of 1, 2 and 5 times a power of ten that parts the span into at most `count`.
function tickStep(span, count) {
  const least = span / Math.max(count, 1), decade = 10 ** Math.floor(Math.log10(least));
  return decade * [1, 2, 5, 10].find((factor) => decade * factor >= least * 0.999);
}

function ticks([low, high], count) {
  const step = tickStep(high - low, count), found = [];
  for (let n = Math.ceil(low / step - 1e-6); n * step <= high + step * 1e-6; n++) found.push(n * step);
  return found;
}

const withMinus = (text) => text.replace(/(^|[\s(])-(?=\d)/g, "$1−");
const sharp = (at) => Math.round(at) + 0.5;
const tickText = (value) => withMinus(String(Number(value.toPrecision(7))));

const unitOf = (label) => label.match(/\(([^,)]+)/)?.[1] ?? label.match(/^dBm?/)?.[0] ?? "";

// A line's value at x, between its two nearest points. There is none in a gap or past its ends.
function valueAt(xs, ys, x) {
  const n = xs.findIndex((each, n) => n > 0 && xs[n - 1] <= x && x <= each);
  return n < 0 ? NaN : ys[n - 1] + ((ys[n] - ys[n - 1]) * (x - xs[n - 1])) / (xs[n] - xs[n - 1]);
}

class Plot {
  constructor(figure) {
    this.canvas = figure.querySelector("canvas");
    this.says = figure.querySelector(".says");
    this.legend = figure.querySelector(".legend");
    this.pen = this.canvas.getContext("2d");
    this.ranges = new Map();
    this.redraw = () => {};
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
    this.canvas.onpointermove = (event) => this.pointAt(event.offsetX);
    this.canvas.onpointerleave = () => this.pointAt(undefined);
  }

  pointAt(x) {
    this.pointer = x;
    this.redraw();
  }

  // An axis keeps its ends while the data fits and fills them, so that a change shows as one.
  range(name, axis) {
    if (axis.fixed) return axis.range;
    const [low, high] = axis.range, kept = this.ranges.get(name + axis.label);
    if (kept && kept[0] <= low && high <= kept[1] && high - low > 0.4 * (kept[1] - kept[0])) return kept;
    const step = tickStep(high - low || 1, 14);
    const ends = [Math.floor(low / step) * step, (Math.floor(high / step) + 1) * step];
    this.ranges.set(name + axis.label, ends);
    return ends;
  }

  clear(says) {
    const { canvas, pen } = this, dots = window.devicePixelRatio;
    const width = canvas.clientWidth, height = canvas.clientHeight;
    if (canvas.width !== Math.round(width * dots) || canvas.height !== Math.round(height * dots)) {
      canvas.width = Math.round(width * dots);
      canvas.height = Math.round(height * dots);
    }
    pen.setTransform(dots, 0, 0, dots, 0, 0);
    pen.clearRect(0, 0, width, height);
    pen.font = `10.5px ${getComputedStyle(canvas).fontFamily}`;
    setText(this.says, says ?? "");
    return { width, height };
  }

  show(panel) {
    this.redraw = () => this.show(panel);
    const { width, height } = this.clear(panel.says);
    this.name(panel);
    let box = { left: 48, top: 8, width: width - 60, height: height - 42 };
    if (panel.says) return this.graticule({ ...box, left: 12, width: width - 24, height: height - 18 });
    if (panel.square) {
      const side = Math.min(width - 56, height - 30);
      box = { left: (width - side) / 2 + 8, top: 8, width: side, height: side };
    }
    this.draw(panel, box, "", true);
  }

  graticule({ left, top, width, height }) {
    const { pen } = this, divisions = 10;
    pen.beginPath();
    for (let n = 0; n <= divisions; n++) {
      const x = sharp(left + (width * n) / divisions), y = sharp(top + (height * n) / divisions);
      pen.moveTo(x, top);
      pen.lineTo(x, top + height);
      pen.moveTo(left, y);
      pen.lineTo(left + width, y);
    }
    Object.assign(pen, { strokeStyle: GRID, lineWidth: 1 }).stroke();
  }

  showLanes(lanes) {
    this.redraw = () => this.showLanes(lanes);
    const { width, height } = this.clear(), each = (height - 37) / lanes.length;
    lanes.forEach((lane, n) => {
      const box = { left: 48, top: 8 + n * each, width: width - 60, height: each - 5 };
      this.draw(lane, box, lane.key, n === lanes.length - 1);
      this.pen.fillStyle = BEHIND;
      this.pen.fillRect(box.left + 1, box.top + 2, this.pen.measureText(lane.title).width + 8, 13);
      this.write(lane.title, box.left + 5, box.top + 9, "left", BRIGHT);
    });
  }

  name(panel) {
    const named = (panel.series ?? []).filter((series) => series.label);
    const key = JSON.stringify([panel.note, named.map((series) => series.label)]);
    if (key === this.named) return;
    this.named = key;
    this.legend.replaceChildren(panel.note ?? "", ...named.map((series) => {
      const entry = element("span", "", `${STYLES[series.style].dash ? "╌" : "━"} ${series.label}`);
      entry.style.color = STYLES[series.style].colour;
      return entry;
    }));
  }

  write(text, x, y, align, colour = LETTERS) {
    Object.assign(this.pen, { fillStyle: colour, textAlign: align, textBaseline: "middle" });
    this.pen.fillText(text, x, y);
  }

  draw(panel, box, name, numbered) {
    if (box.width < 20 || box.height < 8) return;
    const { pen } = this, xs = this.range(`${name}x`, panel.x), ys = this.range(`${name}y`, panel.y);
    const right = box.left + box.width, bottom = box.top + box.height;
    const toX = (x) => box.left + (box.width * (x - xs[0])) / (xs[1] - xs[0]);
    const toY = (y) => bottom - (box.height * (y - ys[0])) / (ys[1] - ys[0]);

    pen.beginPath();
    for (const x of ticks(xs, box.width / (panel.square ? 34 : 38))) {
      pen.moveTo(sharp(toX(x)), box.top);
      pen.lineTo(sharp(toX(x)), bottom);
      if (numbered) this.write(tickText(x / (panel.x.scale ?? 1)), toX(x), bottom + 10, "center");
    }
    // A lane of the history is too low for more than its ends.
    for (const y of panel.title ? ys : ticks(ys, box.height / (panel.square ? 34 : 17))) {
      pen.moveTo(box.left, sharp(toY(y)));
      pen.lineTo(right, sharp(toY(y)));
      const at = panel.title ? Math.min(Math.max(toY(y), box.top + 6), bottom - 5) : toY(y);
      this.write(tickText(y), box.left - 5, at, "right");
    }
    Object.assign(pen, { strokeStyle: GRID, lineWidth: 1 }).stroke();
    pen.strokeStyle = FRAME;
    pen.strokeRect(sharp(box.left), sharp(box.top), Math.round(box.width), Math.round(box.height));
    if (!panel.square) {
      if (numbered) this.write(panel.x.label, box.left + box.width / 2, bottom + 24, "center");
      pen.save();
      pen.translate(11, box.top + box.height / 2);
      pen.rotate(-Math.PI / 2);
      this.write(panel.y.label, 0, 0, "center");
      pen.restore();
    }

    pen.save();
    pen.beginPath();
    pen.rect(box.left, box.top, box.width, box.height);
    pen.clip();
    (panel.bands ?? []).forEach(([low, high], n) => {
      pen.fillStyle = n ? "rgba(76, 194, 255, .035)" : "rgba(76, 194, 255, .09)";
      pen.fillRect(toX(low) + 1, box.top, toX(high) - toX(low) - 2, box.height);
      this.write(n ? "Adjacent" : "Main", toX((low + high) / 2), bottom - 9, "center", "#5f7f98");
    });
    const series = panel.series.map((one) => ({ ...one, x: unpacked(one.x), y: unpacked(one.y) }));
    for (const { style, x, y } of series) this.trace(STYLES[style], x.map(toX), y.map(toY), box);
    if (!panel.square && this.pointer >= box.left && this.pointer <= right) {
      const x = xs[0] + ((xs[1] - xs[0]) * (this.pointer - box.left)) / box.width;
      this.marker(panel, series, x, toY, box);
    }
    pen.restore();
  }

  // Under the pointer: each line's value, in the line's own colour.
  marker(panel, series, x, toY, box) {
    const { pen, pointer } = this, lines = [];
    const text = (value, digits, label) => withMinus(`${value.toFixed(digits)} ${unitOf(label)}`);
    if (!panel.title) lines.push([text(x / (panel.x.scale ?? 1), 2, panel.x.label), BRIGHT]);
    pen.fillStyle = "rgba(232, 237, 244, .4)";
    pen.fillRect(Math.round(pointer), box.top, 1, box.height);
    for (const one of series.filter(({ style }) => STYLES[style].width)) {
      const y = valueAt(one.x, one.y, x), { colour } = STYLES[one.style];
      if (Number.isNaN(y)) continue;
      pen.fillStyle = colour;
      pen.fillRect(pointer - 2.5, toY(y) - 3, 6, 6);
      lines.push([text(y, 2, panel.title ?? panel.y.label), colour]);
    }
    const width = 74, left = pointer + (pointer > box.left + box.width / 2 ? -width - 8 : 8);
    pen.fillStyle = BEHIND;
    if (lines.length) pen.fillRect(left, box.top + 4, width, 14 * lines.length + 6);
    lines.forEach(([line, colour], n) => this.write(line, left + width - 6, box.top + 14 + 14 * n, "right", colour));
  }

  trace(style, x, y, box) {
    const { pen } = this, { dot, cross } = style;
    Object.assign(pen, { strokeStyle: style.colour, lineWidth: style.width ?? 1, lineJoin: "round" });
    pen.fillStyle = style.above ?? style.colour;
    pen.setLineDash(style.dash ?? []);
    pen.beginPath();
    if (dot) {
      for (let n = 0; n < x.length; n++) pen.fillRect(x[n] - dot / 2, y[n] - dot / 2, dot, dot);
    } else if (cross) {
      const arm = x.length > 64 ? cross / 2 : cross;
      for (let n = 0; n < x.length; n++) {
        pen.moveTo(x[n] - arm, y[n]);
        pen.lineTo(x[n] + arm, y[n]);
        pen.moveTo(x[n], y[n] - arm);
        pen.lineTo(x[n], y[n] + arm);
      }
    } else {
      const shade = new Path2D();
      for (let n = 0; n < x.length; n++) {
        if (Number.isNaN(y[n])) continue; // a gap
        const joined = n > 0 && !Number.isNaN(y[n - 1]);
        pen[joined ? "lineTo" : "moveTo"](x[n], y[n]);
        if (joined && style.above) {
          shade.moveTo(x[n - 1], box.top);
          [[x[n - 1], y[n - 1]], [x[n], y[n]], [x[n], box.top]].forEach((at) => shade.lineTo(...at));
        }
      }
      pen.fill(shade);
    }
    pen.stroke();
  }
}
