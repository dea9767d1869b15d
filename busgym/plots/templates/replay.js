"use strict";
// Plays the spans of replay.py on the streets of street.py.
const data = JSON.parse(document.getElementById("day").textContent);
const { look, phases } = data;
const [playButton, speed, slider, clock] = ["play", "speed", "time", "clock"].map((id) =>
  document.getElementById(id),
);
const panels = [...document.querySelectorAll(".panel")];
const delays = ["held", "queued", "blocked"];
const sheet = new Image();
let timeS = data.firstShownS;
let nextFrame = null;

const days = data.days.map((day) => {
  let startS = 0;
  const spans = day.gapS.map((gapS, i) => {
    startS += gapS;
    const [phase, line, stop, berth] = [day.phase[i], day.line[i], day.stop[i], day.berth[i]];
    const [leg, orders] = [day.leg?.[i] ?? 0, day.orders?.[i] ?? 0];
    const isDelay = delays.some((name) => phases[name] === phase);
    return { startS, endS: startS + day.lengthS[i], phase, line, stop, berth, leg, orders, isDelay };
  });
  return { ...day, spans };
});

function momentOf(day) {
  const spans = [];
  let lostS = day.earlierLostS;
  for (const span of day.spans) {
    if (span.startS > timeS) break;
    if (span.endS > timeS) spans.push(span);
    if (span.isDelay) lostS += Math.min(span.endS, timeS) - span.startS;
  }
  const waiting = day.waiting[Math.floor((timeS - data.startS) / data.countStepS)];
  const incidents = day.incidents.filter(({ start_s, end_s }) => start_s <= timeS && timeS < end_s);
  return { spans, lostS, waiting, incidents, areRed: areRed(day) };
}

function areRed({ signals, greensTaken }) {
  const reds = signals.map(([offsetS, cycleS, greenS]) => {
    const sinceS = timeS - offsetS;
    return sinceS - Math.floor(sinceS / cycleS) * cycleS >= greenS;
  });
  for (const [signal, startS, endS] of greensTaken) {
    if (startS <= timeS && timeS <= endS) reds[signal] = false;
  }
  return reds;
}

function statusOf({ spans, lostS, waiting }) {
  const buses = delays.map((name) => `${spans.filter((s) => s.phase === phases[name]).length} ${name}`);
  const patrons = waiting.reduce((sum, count) => sum + count, 0).toLocaleString("en");
  return [...buses, `${patrons} patrons waiting`, `${(lostS / 3600).toFixed(1)} bus-hours lost`].join(", ");
}

function clockText() {
  const period = timeS < data.rushS[0] ? "warm-up" : timeS <= data.rushS[1] ? "rush" : "clearing";
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  const shownS = data.clockS === null ? timeS : (data.clockS + timeS) % 86400;
  return `${period} ${Math.floor(shownS / 3600)}:${two(shownS / 60)}:${two(shownS)}`;
}

function write(pen, text, [x, y], color, size = look.text, weight = "normal") {
  pen.font = `${weight} ${size}px system-ui, sans-serif`;
  pen.fillStyle = color;
  pen.fillText(text, x, y);
}

function drawScenery(pen, street) {
  [pen.strokeStyle, pen.lineWidth] = look.road;
  for (const bend of street.bends) {
    pen.beginPath();
    for (const [x, y] of bend) pen.lineTo(x + look.bus[0] / 2, y + look.bus[1] / 2);
    pen.stroke();
  }
  for (const { x, y, width, height, color } of street.boxes) {
    pen.fillStyle = color;
    pen.fillRect(x, y, width, height);
  }
  pen.font = `${look.text}px system-ui, sans-serif`;
  for (const label of street.labels) {
    label.fitted ??= shortened(pen, label.text, label.right - label.left);
    const half = pen.measureText(label.fitted).width / 2;
    const x = Math.min(Math.max(label.x, label.left + half), label.right - half);
    write(pen, label.fitted, [x, label.y], look.ink);
  }
}

function shortened(pen, text, room) {
  const letters = [...text];
  let shown = text;
  for (let kept = letters.length - 1; kept >= 0 && pen.measureText(shown).width > room; kept--) {
    const tail = Math.floor(kept / 3);
    shown = [...letters.slice(0, kept - tail), "…", ...letters.slice(letters.length - tail)].join("");
  }
  return shown;
}

// Where a bus stands. A stack that is full has no spot for it, and shows its count.
function spotOf(street, span, filled, driving) {
  const site = street.sites[span.stop];
  if (span.berth) return site.berths[span.berth - 1];
  const stack = span.phase === phases.queued ? site.queue : street.bays[span.phase]?.[span.stop];
  if (stack) {
    filled.set(stack, (filled.get(stack) ?? 0) + 1);
    return stack.spots[filled.get(stack) - 1];
  }
  if (span.phase === phases.returning && site !== street.sites.at(-1)) return undefined;
  const [path, halts] = span.phase === phases.returning ? [street.way_back, []] : [site.link, site.halts];
  const standing = { [phases.stalled]: 0, [phases.at_red]: 1 };
  const share = standing[span.phase] ?? (timeS - span.startS) / (span.endS - span.startS);
  let [x, y] = along(span.phase === phases.skipping ? [...path, site.berths[0]] : path, halts, span.leg, share);
  const isHidden = ([a, b]) => Math.abs(x - a) < look.bus[0] && Math.abs(y - b) < look.bus[1];
  for (let lifts = 0; lifts < look.mostLifts; lifts++) y -= street.lift * driving.some(isHidden);
  driving.push([x, y]);
  return [x, y];
}

// The spot at this share of one leg of a path that `halts` divide.
function along(path, halts, leg, share) {
  const steps = path.slice(1).map(([x, y], i) => Math.hypot(x - path[i][0], y - path[i][1]));
  const [start, end] = [0, ...halts, steps.reduce((sum, step) => sum + step)].slice(leg);
  let left = start + share * (end - start);
  for (const [i, step] of steps.entries()) {
    if (left < step) return path[i].map((from, axis) => from + ((path[i + 1][axis] - from) * left) / step);
    left -= step;
  }
  return path.at(-1);
}

function drawNotice(pen, { x, y, width, height, word }, [left, top] = [0, 0]) {
  Object.assign(pen, { fillStyle: look.notice.color, globalAlpha: look.notice.opacity });
  pen.fillRect(left + x, top + y, width, height);
  pen.globalAlpha = 1;
  write(pen, word, [left + x + width / 2, top + y + 7], look.notice.ink, look.text - 1, "bold");
}

function drawSignals(pen, street, areRed) {
  const size = look.signal.map((length) => length * look.sheetScale);
  street.signals.forEach((spot, signal) => {
    const x = areRed[signal] ? look.bus[0] * look.sheetScale : 0;
    pen.drawImage(sheet, x, look.signalsY, ...size, ...spot, ...look.signal);
  });
}

function drawBuses(pen, street, spans) {
  const [filled, driving] = [new Map(), []];
  const [width, height] = look.bus.map((length) => length * look.sheetScale);
  for (const span of [...spans].sort((a, b) => a.isDelay - b.isDelay)) {
    const spot = spotOf(street, span, filled, driving);
    if (span.phase === phases.stalled) drawNotice(pen, look.stall, spot);
    const column = look.columns[[span.phase, span.orders]];
    if (spot) pen.drawImage(sheet, column * width, span.line * height, width, height, ...spot, ...look.bus);
  }
  for (const [stack, count] of filled) {
    if (count > stack.spots.length) write(pen, count, stack.count_at, look.ink);
  }
}

function drawPatrons(pen, street, waiting) {
  street.sites.forEach(({ crowd }, stop) => {
    write(pen, waiting[stop], crowd.count_at, look.muted, look.text - 1);
    for (const spot of crowd.spots.slice(0, Math.ceil(waiting[stop] / street.patrons_per_dot))) {
      pen.fillRect(...spot, look.dot, look.dot);
    }
  });
}

function penFor(canvas, street) {
  const mostPixels = 16000; // browsers refuse a larger canvas
  const scale = Math.min((canvas.clientWidth * devicePixelRatio) / street.width, mostPixels / street.height);
  const [width, height] = [street.width, street.height].map((length) => Math.round(length * scale));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  pen.setTransform(scale, 0, 0, scale, 0, 0);
  pen.clearRect(0, 0, street.width + 1, street.height + 1);
  return Object.assign(pen, { textAlign: "center", textBaseline: "middle" });
}

function draw() {
  slider.value = Math.floor(timeS);
  clock.textContent = clockText();
  slider.setAttribute("aria-valuetext", clock.textContent);
  for (const panel of panels) {
    const [choice, canvas] = [panel.querySelector("select"), panel.querySelector("canvas")];
    const fitting = data.streets.filter((_, i) => data.widths[i] <= 1.15 * canvas.clientWidth);
    const street = fitting.at(-1) ?? data.streets[0];
    const moment = momentOf(days[choice.selectedIndex]);
    const pen = penFor(canvas, street);
    drawScenery(pen, street);
    for (const { kind, stop } of moment.incidents) drawNotice(pen, street.sites[stop].notices[kind]);
    drawBuses(pen, street, moment.spans);
    drawSignals(pen, street, moment.areRed);
    drawPatrons(pen, street, moment.waiting);
    choice.style.borderLeftColor = choice.selectedOptions[0].dataset.color;
    panel.querySelector(".status").textContent = statusOf(moment);
  }
}

function pause() {
  cancelAnimationFrame(nextFrame);
  nextFrame = null;
  playButton.textContent = "Play";
}

function play(lastMs) {
  playButton.textContent = "Pause";
  nextFrame = requestAnimationFrame((nowMs) => {
    const elapsedS = Math.min((nowMs - (lastMs ?? nowMs)) / 1000, 0.5); // a hidden tab does not skip ahead
    timeS = Math.min(timeS + elapsedS * speed.value, data.endS);
    draw();
    if (timeS < data.endS) play(nowMs);
    else pause();
  });
}

sheet.addEventListener("load", () => {
  playButton.addEventListener("click", () => {
    if (nextFrame !== null) return pause();
    if (timeS >= data.endS) timeS = data.startS;
    play();
  });
  slider.addEventListener("input", () => {
    timeS = slider.valueAsNumber;
    draw();
  });
  for (const panel of panels) panel.addEventListener("change", draw);
  addEventListener("resize", draw);
  draw();
});
sheet.src = look.sheet;
