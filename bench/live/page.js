// The page keeps no state of its own: it shows the server's, and sends requests.
// All text goes in by textContent, so that none is ever taken for markup.

let silentMs = 3000; // with no word from the server, nothing on the page can be trusted
const LATE_MS = 2000; // a figure is stale after this, or after three of the usual updates
const RF_TEXT = {
  connecting: "Connecting to the rig", on: "RF is ON", stopping: "Turning RF off", off: "RF is off",
  ended: "Ended, RF is off", unknown: "RF MAY STILL BE ON", lost: "No connection: RF unknown",
};
const VERDICTS = { pass: "✓ PASS", fail: "✗ FAIL", inconclusive: "? UNSURE" };
const UNSENT = "The marked entry is not set yet. Press Enter in it, or empty it.";
const LOST = "ampbench live does not answer. If it still runs, stop it with Ctrl-C at its terminal.";

const $ = (id) => document.getElementById(id);
const state = {};
const plots = Object.fromEntries(
  ["constellation", "spectrum", "am_am", "am_pm", "history"].map((id) => [id, new Plot($(id))]),
);
let socket, heardAt = performance.now(), arrivals = [], undrawn = false;

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function send(request) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(request));
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
  socket.onmessage = (message) => {
    heardAt = performance.now();
    take(JSON.parse(message.data));
    send({ do: "seen" }); // only a script that still works keeps RF on
  };
  socket.onclose = () => {
    heardAt = -Infinity;
    showStatus();
    if (!state.fault) setTimeout(connect, 1000);
  };
}

function take(news) {
  const before = state.frame;
  Object.assign(state, news);
  if (news.about) showAbout(news.about);
  if (news.controls || news.notice?.kind === "refused") showControls(state.controls);
  if (news.frame && news.frame.count !== before?.count) {
    const same = news.frame.serial === before?.serial;
    arrivals = [...(same ? arrivals.slice(-29) : []), { at: heardAt, count: news.frame.count }];
  }
  if (news.frame || "frozen" in news) showPlots();
  showStatus();
}

function showAbout(about) {
  setText($("title"), about.title);
  setText($("rig"), about.rig);
  setText($("simulated"), about.hardware ? "EMULATED" : "SIMULATED");
  $("simulated").hidden = !about.simulated;
}

// ---- Figures and plots

function showPlots() {
  undrawn = document.hidden;
  if (undrawn || !state.frame) return;
  const { panels, history } = state.frame;
  $("plots").classList.toggle("spectrum-alone", Boolean(panels) && !panels.constellation);
  for (const [id, plot] of Object.entries(plots)) {
    if (!panels) plot.show({ says: id === "spectrum" ? "Set the drive, then press RF on." : " " });
    else if (id === "history") plot.showLanes(history);
    else if (panels[id]) plot.show(id === "spectrum" ? withFrozen(panels[id]) : panels[id]);
  }
}

function withFrozen(spectrum) {
  if (!state.frozen || spectrum.says) return spectrum;
  if (state.frozen.scale !== spectrum.y.label) {
    return { ...spectrum, note: "The frozen trace is on another scale" };
  }
  return { ...spectrum, series: [state.frozen.series, ...spectrum.series] };
}

function showReadouts(home, readouts, stale) {
  const keys = readouts.map((readout) => readout.key).join();
  if (home.dataset.keys !== keys) {
    home.dataset.keys = keys;
    home.replaceChildren(...readouts.map(newReadout));
  }
  readouts.forEach((readout, n) => {
    const node = home.children[n], missing = readout.text === "—";
    const marks = [readout.verdict, readout.doubt && "doubtful", missing && "missing"];
    node.className = ["readout", ...marks.filter(Boolean)].join(" ");
    const verdict = VERDICTS[readout.verdict] ?? "";
    const texts = {
      label: readout.label, value: readout.text, unit: readout.unit, note: readout.note,
      verdict: stale && !missing ? "STALE" : verdict, doubt: readout.doubt,
      limit: readout.limit, elsewhere: readout.elsewhere, uncertainty: readout.uncertainty,
      failure: readout.failure,
    };
    for (const [part, text] of Object.entries(texts)) {
      setText(node.querySelector(`.${part}`), withMinus(text));
    }
  });
}

function newReadout({ key }) {
  const node = element("div", "readout"), top = element("div", "top"), figure = element("div", "figure");
  node.dataset.key = key;
  top.append(...["label", "limit", "verdict"].map((part) => element("span", part)));
  const beside = element("span", "beside");
  beside.append(element("span", "uncertainty"), element("span", "unit"));
  figure.append(element("span", "value"), beside);
  node.append(top, figure, ...["note", "elsewhere", "doubt", "failure"].map((part) => element("div", part)));
  return node;
}

// ---- RF, freshness and messages

function rfState() {
  if (!state.fault && performance.now() - heardAt > silentMs) return "lost";
  return state.rf?.state ?? "connecting";
}

function updateMs() {
  const first = arrivals[0], last = arrivals.at(-1);
  return arrivals.length > 1 ? (last.at - first.at) / (last.count - first.count) : NaN;
}

function showStatus() {
  const rf = rfState(), { frame, controls, busy } = state, open = rf === "on" || rf === "off";
  const ageMs = performance.now() - (arrivals.at(-1)?.at ?? -Infinity);
  const current = rf === "on" && frame?.serial === controls?.serial;
  const stale = !current || ageMs > Math.max(LATE_MS, 3 * updateMs() || 0);
  document.body.dataset.rf = rf;
  document.body.classList.toggle("stale", stale);
  document.title = `${RF_TEXT[rf]} · ampbench live`;
  setText($("rf-state"), RF_TEXT[rf]);
  if (frame) {
    showReadouts($("readouts"), frame.readouts.filter((one) => one.main), stale);
    showReadouts($("others"), frame.readouts.filter((one) => !one.main), stale);
  }

  for (const group of document.querySelectorAll("fieldset")) group.disabled = !open;
  $("rf-on").disabled = rf !== "off" || unsent().length > 0; // or it would play another level
  $("train").disabled = rf !== "on" || Boolean(busy) || !controls?.predistorter.trainable;
  $("snapshot").disabled = rf !== "on" || Boolean(busy);
  $("freeze").disabled = !open || !(state.frozen || frame?.panels?.spectrum.series);
  $("freeze").setAttribute("aria-pressed", Boolean(state.frozen));
  setText($("freeze"), state.frozen ? "Clear" : "Freeze");
  setText($("train"), busy === "training" ? "Training…" : "Train");
  setText($("saved"), state.saved ?? "");

  const pace = stale || !updateMs() ? "Measuring…" : `${(1000 / updateMs()).toFixed(1)} updates/s`;
  setText($("rate"), rf === "on" ? { training: "Training…", saving: "Saving…" }[busy] ?? pace : "");
  showMessages(rf);
}

function showMessages(rf) {
  let { kind, text } = state.notice ?? { kind: "", text: "" };
  if (kind === "refused") text = `Refused. ${text}`;
  if (unsent().length) [kind, text] = ["warning", UNSENT];
  if (state.rf?.reason) [kind, text] = ["warning", `${state.rf.reason} ${text}`];
  if (state.fault) [kind, text] = ["fault", state.fault];
  else if (rf === "lost") [kind, text] = ["fault", LOST];
  $("notice").className = kind;
  setText($("notice"), text);
  const warnings = state.frame?.warnings ?? [];
  if ($("warnings").textContent !== warnings.join("")) {
    $("warnings").replaceChildren(...warnings.map((warning) => element("li", "", warning)));
  }
}

// ---- Controls

function setOptions(select, options, value) {
  const listed = JSON.stringify(options);
  if (select.dataset.listed !== listed) {
    select.dataset.listed = listed;
    select.replaceChildren(...options.map((one) => new Option(one.label ?? one, one.key ?? one)));
  }
  if (value !== undefined) select.value = value;
}

// What is being typed is left alone, and is marked until Enter sends it.
function setValue(input, text) {
  if (!input.classList.contains("edited")) input.value = text;
}

// Only Enter or Tab sends: a click elsewhere must not set a half-typed level. An entry that is
// left empty is dropped.
function onEnter(input, request) {
  input.oninput = () => input.classList.add("edited");
  input.onkeydown = (event) => {
    const typed = input.classList.contains("edited") && input.value.trim();
    if (!typed || !["Enter", "Tab"].includes(event.key)) return;
    input.classList.remove("edited");
    send(request());
  };
  input.onblur = () => {
    if (!input.value.trim()) dropEntries([input]);
  };
}

function dropEntries(inputs) {
  for (const input of inputs) input.classList.remove("edited");
  showControls(state.controls);
}

const unsent = () => document.querySelectorAll(".edited");

function showControls(controls) {
  if (!controls) return;
  if (!$("drive").classList.contains("edited")) {
    setOptions($("drive-key"), controls.drive_keys, controls.drive_key);
  }
  setValue($("drive"), String(controls.drive));
  setValue($("carrier"), controls.carrier);
  setOptions($("signal"), controls.signals, controls.signal);
  setOptions($("method"), controls.methods);
  const keys = controls.fields.map((field) => field.key).join();
  if ($("fields").dataset.keys !== keys) {
    $("fields").dataset.keys = keys;
    $("fields").replaceChildren(...controls.fields.map(newField));
  }
  for (const field of controls.fields) {
    if (field.choices) setOptions($(field.key), field.choices, field.text);
    else setValue($(field.key), field.text);
  }
  const { predistorter } = controls;
  $("dpd-in").disabled = !predistorter.usable;
  $("dpd-in").setAttribute("aria-pressed", predistorter.in);
  $("dpd-out").setAttribute("aria-pressed", !predistorter.in);
  $("dpd-text").className = predistorter.stale ? "stale-predistorter" : "";
  setText($("dpd-text"), predistorter.text);
}

function newField({ key, label, choices }) {
  const row = element("label", "", label), control = element(choices ? "select" : "input", "");
  const request = () => ({ do: "set", fields: { [key]: control.value } });
  control.id = key;
  if (choices) control.onchange = () => send(request());
  else onEnter(control, request);
  row.append(control);
  return row;
}

const driveRequest = () => ({ do: "set", drive_key: $("drive-key").value, drive: $("drive").value });

const moreDrive = () => (state.controls.drive_key.endsWith("_dbm") ? 1 : -1);

// It counts from the level that is in force, so that presses cannot pile up behind a slow ramp.
function stepDrive(sign) {
  const { drive_key, drive } = state.controls;
  const by = sign * Number($("drive-step").value);
  $("drive").classList.remove("edited");
  send({ do: "set", drive_key, drive: Number((drive + by).toFixed(3)) });
}

// The number must change with its kind, or 12 dB of back-off would become +12 dBm.
function changeDriveKey() {
  const key = $("drive-key").value, { frame, controls } = state;
  const level = (frame.serial === controls.serial ? frame : controls).levels[key];
  $("drive").value = level?.toFixed(2) ?? "";
  if (Number.isFinite(level)) return send(driveRequest());
  $("drive").classList.add("edited");
  $("drive").focus();
}

onEnter($("drive"), driveRequest);
onEnter($("carrier"), () => ({ do: "set", frequency_hz: $("carrier").value }));
$("drive").addEventListener("keydown", (event) => {
  const sign = { ArrowUp: 1, ArrowDown: -1 }[event.key];
  if (sign) event.preventDefault(), stepDrive(sign);
});
$("drive-up").onclick = () => stepDrive(moreDrive());
$("drive-down").onclick = () => stepDrive(-moreDrive());
$("drive-key").onchange = changeDriveKey;
$("signal").onchange = () => send({ do: "set", signal: $("signal").value });
$("train").onclick = () => send({ do: "train", method: $("method").value });
$("dpd-in").onclick = () => send({ do: "set", predistorter: true });
$("dpd-out").onclick = () => send({ do: "set", predistorter: false });
$("freeze").onclick = () => send({ do: "freeze", frozen: !state.frozen });
$("snapshot").onclick = () => send({ do: "snapshot", serial_number: $("serial").value });
$("rf-on").onclick = () => send({ do: "on", stops: state.rf.stops });
$("rf-off").onpointerdown = $("rf-off").onclick = () => send({ do: "off" });
document.addEventListener("keydown", (event) => {
  if (event.key !== "Escape") return;
  send({ do: "off" });
  dropEntries(unsent());
}, true);
for (const kind of ["input", "keyup"]) document.addEventListener(kind, showStatus);
document.addEventListener("visibilitychange", () => undrawn && showPlots());
setInterval(showStatus, 500);
connect();
