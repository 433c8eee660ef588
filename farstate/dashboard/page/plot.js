// Axes on a canvas, and the few marks that the page needs.

export const css = (name) => getComputedStyle(document.body).getPropertyValue(name);

function ticks([low, high], most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const count = Math.min(Math.floor(high / step) - first + 1, most + 1);
  return Array.from({ length: count || 0 }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

const label = (value) => (Math.abs(value) >= 1e9 ? value.toPrecision(3) : String(value));

export class Plot {
  constructor(canvas, xRange, yRange, xUnit = "") {
    const { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    const pen = (this.pen = canvas.getContext("2d"));
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "11px system-ui, sans-serif";

    const rows = ticks(yRange, Math.floor(height / 34));
    const left = (this.left = Math.max(40, ...rows.map((value) => pen.measureText(label(value)).width + 8)));
    const [top, right, bottom] = [6, width - 12, height - 18];
    this.x = (value) => left + ((value - xRange[0]) / (xRange[1] - xRange[0])) * (right - left);
    this.y = (value) => bottom - ((value - yRange[0]) / (yRange[1] - yRange[0])) * (bottom - top);

    pen.textAlign = "right";
    for (const value of rows) {
      this.fill(css("--line")).fillRect(left, Math.round(this.y(value)), right - left, 1);
      this.fill(css("--faint")).fillText(label(value), left - 5, this.y(value) + 4);
    }
    pen.textAlign = "center";
    for (const value of ticks(xRange, Math.floor(width / 70))) {
      this.fill(css("--faint")).fillText(label(value) + xUnit, this.x(value), height - 4);
    }
    pen.rect(left, top, right - left, bottom - top);
    pen.clip();
  }

  fill(colour) {
    this.pen.fillStyle = colour;
    return this.pen;
  }

  // A null lifts the pen.
  trace(xs, ys) {
    this.pen.beginPath();
    xs.forEach((x, index) => {
      if (ys[index] !== null) this.pen[ys[index - 1] == null ? "moveTo" : "lineTo"](this.x(x), this.y(ys[index]));
    });
  }

  line(xs, ys, colour, width) {
    this.trace(xs, ys);
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).stroke();
  }

  band(xs, lows, highs, colour) {
    this.trace([...xs, ...[...xs].reverse()], [...lows, ...[...highs].reverse()]);
    this.fill(colour).fill();
  }

  bar(from, to, low, high, colour) {
    const [left, right] = [Math.round(this.x(from)), Math.round(this.x(to))];
    this.fill(colour).fillRect(left, this.y(high), Math.max(right - left - 1, 1), this.y(low) - this.y(high));
  }

  mark(x) {
    for (let y = 0; y < 400; y += 8) this.fill(css("--faint")).fillRect(this.x(x), y, 1, 4);
  }

  title(text) {
    Object.assign(this.pen, { font: "600 12px system-ui, sans-serif", textAlign: "left" });
    this.fill(css("--card")).fillRect(this.left, 6, this.pen.measureText(text).width + 10, 17);
    this.fill(css("--ink")).fillText(text, this.left + 4, 19);
  }
}
