// Draws state.json. Strings only ever become text nodes, since receivers choose some of them.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;
const SMALLEST_TRACK_M = 0.05;

const find = (selector) => document.querySelector(selector);

function html(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function fill(section, part, items, draw) {
  find(section).hidden = !items?.length;
  if (items?.length) find(`${section} > ${part}`).replaceChildren(...draw(items));
}

function showBanner(className, status, summary, isStale) {
  find("#banner").className = className;
  find("#status").textContent = status;
  find("#summary").textContent = summary;
  find("main").classList.toggle("stale", isStale);
}

function showStatus({ leader, stale_s, relay, solution, time }) {
  const clock = `${time?.slice(11, 19)} GPS time`;
  if (leader in stale_s) showBanner("bad", "stale", `no ${leader} data for ${stale_s[leader]} s`, true);
  else if (relay) showBanner(relay.aligned ? "good" : "doubt", relay.aligned ? "aligned" : "not aligned", clock, false);
  else if (solution) showBanner(solution.status, solution.status, clock, false);
  else showBanner("", "waiting", `for the ${leader}`, false);
}

function facts({ relay, solution, stale_s }) {
  const rows = relay ? [["Relay", relay.text], ["Epochs sent", String(relay.epochs)]] : [];
  if (relay && "rover" in stale_s) return [...rows, ["Rover", `no data for ${stale_s.rover} s`]];
  if (relay && solution) rows.push(["Rover", solution.status]);
  return [...rows, ...Object.entries(solution?.facts ?? {})];
}

function drawLink({ role, name, state, good, notes }) {
  const small = notes.map((note) => html("small", "", note));
  const heading = html("p", "", html("b", "", role), " ", name);
  return html("li", good ? "good" : "bad", heading, html("b", "state", state), ...small);
}

function drawTrack(points) {
  // While the fix holds, metres of earlier float positions would hide its centimetres.
  const isFixed = points.slice(-10).every((point) => point[2] === "fixed");
  const framed = isFixed ? points.filter((point) => point[2] === "fixed") : points;
  const [[west, east], [south, north]] = [0, 1].map((axis) => {
    const metres = framed.map((point) => point[axis]);
    return [Math.min(...metres), Math.max(...metres)];
  });
  const scale = Math.min(270 / Math.max(east - west, SMALLEST_TRACK_M), 190 / Math.max(north - south, SMALLEST_TRACK_M));
  const place = ([e, n]) => ({ cx: 150 + (e - (west + east) / 2) * scale, cy: 108 - (n - (south + north) / 2) * scale });
  const decade = 10 ** Math.floor(Math.log10(120 / scale));
  const barM = decade * [5, 2, 1].find((step) => step * decade * scale <= 120.001);
  const label = barM < 1 ? `${Number((barM * 100).toPrecision(1))} cm` : `${barM} m`;
  return [
    ...points.map((point) => svg("circle", { ...place(point), r: 2, class: point[2] })),
    svg("circle", { ...place(points.at(-1)), r: 7, class: "mark" }),
    svg("path", { d: `M4 229v5h${barM * scale}v-5`, class: "mark" }),
    svg("text", { x: 10 + barM * scale, y: 235, class: "start" }, label),
  ];
}

function drawSky(satellites) {
  const horizon = 132;
  const marks = satellites.flatMap(({ name, azimuth, elevation, use }) => {
    const [radius, angle] = [horizon * (1 - elevation / 90), (azimuth * Math.PI) / 180];
    const [x, y] = [radius * Math.sin(angle), -radius * Math.cos(angle)];
    return [svg("circle", { cx: x, cy: y, r: 11, class: use }), svg("text", { x, y: y + 3, class: "satellite" }, name)];
  });
  const compass = [["N", 0, -138], ["E", 142, 4], ["S", 0, 146], ["W", -142, 4]];
  return [
    ...[1, 2, 3].map((ring) => svg("circle", { r: (horizon * ring) / 3, class: "grid" })),
    svg("path", { d: `M${-horizon} 0H${horizon}M0 ${-horizon}V${horizon}`, class: "grid" }),
    ...compass.map(([letter, x, y]) => svg("text", { x, y }, letter)),
    ...marks,
  ];
}

function drawStrength(satellite, roles) {
  const bars = roles.map((role) => {
    const bar = html("i", role);
    bar.style.height = `${Math.min(Math.max(((satellite[role] ?? 0) - 20) / 0.35, 0), 100)}%`;
    return bar;
  });
  const numbers = roles.map((role) => satellite[role] ?? "–").join(" ");
  const cell = html("div", "", html("div", "bars", ...bars), html("b", "", satellite.name), html("p", "", numbers));
  cell.title = satellite.band;
  return cell;
}

function drawBias({ name, state, unit, value, reason, values, density }) {
  const heading = html("p", "", html("span", "", name), html("b", "state", value ? `${value} ${unit}` : state));
  const parts = [heading, html("small", "", reason)];
  if (values) {
    const [low, high] = [values[0], values.at(-1)];
    const corners = values.map((each, i) => `L${(300 * (each - low)) / (high - low)} ${46 - 44 * density[i]}`);
    const digits = unit === "cycle" ? 2 : 1;
    parts.push(
      svg("svg", { viewBox: "0 0 300 60", role: "img", "aria-label": `Posterior of ${name}` },
        svg("path", { d: `M0 46${corners.join("")}L300 46Z`, class: "density" }),
        svg("text", { x: 0, y: 58, class: "start" }, low.toFixed(digits)),
        svg("text", { x: 150, y: 58 }, unit),
        svg("text", { x: 300, y: 58, class: "end" }, high.toFixed(digits))),
    );
  }
  return html("div", `bias ${state}`, ...parts);
}

function show(state) {
  const roles = ["rover", "base"].filter((role) => !(role in state.stale_s) && state.cn0?.some((each) => role in each));
  showStatus(state);
  fill("#state", "dl", facts(state), (rows) => rows.flatMap(([key, text]) => [html("dt", "", key), html("dd", "", text)]));
  fill("#links", "ul", state.links, (links) => links.map(drawLink));
  fill("#track", "svg", state.track, drawTrack);
  fill("#sky", "svg", state.sky, drawSky);
  fill("#cn0", "div", roles.length ? state.cn0 : [], (all) => all.map((each) => drawStrength(each, roles)));
  fill("#biases", "div", state.biases, (biases) => biases.map(drawBias));
}

async function poll() {
  try {
    show(await (await fetch("state.json", { signal: AbortSignal.timeout(PATIENCE_MS) })).json());
  } catch {
    showBanner("bad", "offline", "the run has ended, or is out of reach", true);
  }
  setTimeout(poll, POLL_MS);
}

poll();
