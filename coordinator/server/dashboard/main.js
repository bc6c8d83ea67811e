// Follows the coordinator's API and keeps the page current.

import { listen, showSliders } from "./controls.js";
import { byId, fill, html, whole } from "./dom.js";
import { heat, NetworkMap } from "./map.js";
import { details, figures, overview } from "./panel.js";
import { showStrip } from "./strip.js";

const PAUSE_MS = 250; // between updates, at the least
const STRIP_MS = 500;
const RETRY_MS = 1000;
const PATIENCE_MS = 30_000; // a long poll is answered within 10 s

const state = {
  network: null,
  labels: new Map(), // by id
  situation: null, // the revision and the faults, which minimum-cost routing depends on
  baseline: null, // minimum-cost routing in that situation, once it is known
  cheapest: false, // whether that is what is drawn
  selected: null,
  node: null, // the latest details of the selected node
  onTestbed: false,
  testbed: null, // its faults and its last minutes
};
const map = new NetworkMap(byId("map"), select);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const asMap = (object) => new Map(Object.entries(object ?? {}));

async function get(route, query = {}, signal = null) {
  const response = await fetch(`api/v1/${route}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Error(`${route}: HTTP ${response.status}`);
  state.onTestbed = response.headers.has("Fairhop-Testbed");
  return response.json();
}

async function follow() {
  let known = null; // forgotten on any failure: a restarted coordinator counts anew
  for (;;) {
    try {
      const query = known ? { after: known.version } : {};
      const network = await get("network", query, AbortSignal.timeout(PATIENCE_MS));
      if (network.revision !== known?.revision && !(await loadTopology(network))) continue;
      const started = performance.now();
      known = state.network = network;
      refreshBaseline();
      refreshNode();
      render();
      showStatus(network.progress);
      await sleep(Math.max(PAUSE_MS, 10 * (performance.now() - started)));
    } catch (error) {
      known = state.situation = null;
      showOffline(error);
      await sleep(RETRY_MS);
    }
  }
}

async function followTestbed() {
  for (;;) {
    await refreshTestbed();
    await sleep(STRIP_MS);
  }
}

async function refreshTestbed() {
  const faults = (testbed) => JSON.stringify([testbed?.dead, testbed?.cut]);
  const before = faults(state.testbed);
  state.testbed = state.onTestbed ? await get("testbed").catch(() => state.testbed) : null;
  showStrip(state.testbed);
  if (faults(state.testbed) !== before) render();
}

// False if the topology changed again meanwhile, so that the answers may not fit together.
async function loadTopology(network) {
  const [topology, layout] = await Promise.all([get("topology"), get("layout")]);
  if ((await get("network")).revision !== network.revision) return false;
  state.labels = new Map(topology.nodes.map((node) => [node.id, node.label || node.id]));
  if (!state.labels.has(state.selected)) state.selected = state.node = null;
  map.setTopology(topology, asMap(layout));
  const option = ([id, label]) => html("option", { value: id }, label === id ? "" : label);
  fill(byId("names"), [...state.labels].map(option));
  return true;
}

// It can take seconds on a large network, so the page never waits for it or asks twice at once.
let solving = false;
async function refreshBaseline() {
  const { revision, nodes, down_links: down } = state.network;
  const absent = Object.keys(nodes).filter((id) => ["dead", "missing"].includes(nodes[id].state));
  const situation = JSON.stringify([revision, absent, down]);
  if (situation !== state.situation) Object.assign(state, { situation, baseline: null });
  if (state.baseline || solving) return;
  solving = true;
  const baseline = await get("minimum-cost").catch(() => null);
  solving = false;
  if (!baseline) return;
  if (situation !== state.situation) return refreshBaseline();
  state.baseline = baseline;
  render();
}

let asked = 0;
async function refreshNode() {
  const turn = ++asked;
  if (state.selected === null) return;
  const node = await get("node", { id: state.selected }).catch(() => null);
  if (node && turn === asked) {
    state.node = node;
    render();
  }
}

function select(id) {
  if (id !== null && !state.labels.has(id)) return;
  state.selected = id;
  if (id === null) state.node = null;
  else map.reveal(id);
  refreshNode();
  render();
}

function render() {
  const { network, baseline, cheapest, labels, selected, testbed } = state;
  if (!network) return;
  const nodes = asMap(network.nodes);
  const balanced = { ...network, loads: new Map([...nodes].map(([id, { load }]) => [id, load])) };
  const minimum = { flows: [], ...baseline, loads: asMap(baseline?.loads) };
  const [shown, other] = cheapest ? [minimum, balanced] : [balanced, minimum];
  const drawable = (...ids) => ids.every((id) => nodes.has(id));
  const view = {
    network,
    nodes,
    cheapest,
    selected,
    testbed,
    nameOf: (id) => labels.get(id) ?? id,
    flows: shown.flows.filter(({ source, target }) => drawable(source, target)),
    down: network.down_links.filter((ends) => drawable(...ends)),
    loads: shown.loads,
    metrics: shown.metrics,
    otherLoads: other.loads,
    otherMetrics: other.metrics,
    // One scale for both routings, so that switching shows the difference.
    topLoad: Math.max(1, network.metrics.max_load, baseline?.metrics.max_load ?? 0),
  };
  map.show(view);
  showSliders(view);
  fill(byId("figures"), figures(view));
  fill(byId("panel"), state.node ? details(view, state.node) : overview(view));
  byId("top-load").textContent = whole(view.topLoad);
}

function showStatus({ settled, routed, nodes, settled_nodes: done, missing, waiting_for: reason }) {
  const expected = nodes + missing;
  const count = `${whole(done)} of ${whole(expected)} nodes settled`;
  const phase = missing ? "Waiting for nodes" : routed ? "Routed, optimising" : "Finding routes";
  byId("progress").value = expected ? done / expected : 0;
  if (settled) announce("optimal", "Optimal", count);
  else announce("", phase, `${count}; ${reason}`);
}

function showOffline(error) {
  announce("offline", "No coordinator", `Trying again; the agents route without it (${error.message})`);
}

function announce(look, status, reason) {
  document.body.className = look;
  document.title = `fairhop: ${status}`;
  fill(byId("status"), [new Text(status)]);
  byId("reason").textContent = reason;
}

function search(text) {
  const wanted = text.trim().toLowerCase();
  const named = [...state.labels].map(([id, label]) => [id, [id, label].map((s) => s.toLowerCase())]);
  const match = (test) => named.find(([, names]) => names.some(test))?.[0];
  if (state.labels.has(text)) select(text);
  else if (wanted) select(match((s) => s === wanted) ?? match((s) => s.includes(wanted)) ?? null);
}

byId("ramp").style.background = `linear-gradient(to right, ${[0, 0.25, 0.5, 0.75, 1].map(heat)})`;
byId("routing").addEventListener("change", ({ target }) => {
  state.cheapest = target.parentElement.id === "cheapest";
  render();
});
byId("panel").addEventListener("click", ({ target }) => {
  if (target.matches("button:not(.action)")) select(target.id === "close" ? null : target.value);
});
byId("search").addEventListener("change", ({ target }) => search(target.value));
byId("zoom-in").addEventListener("click", () => map.viewport.zoomBy(1.6));
byId("zoom-out").addEventListener("click", () => map.viewport.zoomBy(1 / 1.6));
byId("fit").addEventListener("click", () => map.viewport.fit());
document.addEventListener("keydown", ({ key }) => key === "Escape" && select(null));
listen(async () => {
  await refreshTestbed();
  // The sliders are about to follow the network again, which must be the changed one by then.
  if (state.network) {
    const { w, alpha } = await get("network").catch(() => state.network);
    Object.assign(state.network, { w, alpha });
  }
  render();
});
follow();
followTestbed();
