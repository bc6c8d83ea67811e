// Trying things on a network of `fairhop run --keep`. The token comes in the address's fragment,
// which a browser sends nowhere; without it there are no controls.

import { byId, html } from "./dom.js";

const token = () => new URLSearchParams(location.hash.slice(1)).get("token");
const SLIDERS = ["w", "alpha"];
const held = new Set(); // sliders that the user is moving, which news must not move back

export const mayControl = (testbed) => Boolean(testbed && token());

export function nodeControls({ testbed }, { id, settings }) {
  if (!mayControl(testbed)) return [];
  const life = testbed.dead.includes(id)
    ? [button("Start", { start: id })]
    : [button("Kill", { kill: id }), button("Stop", { stop: id })];
  const drained = !settings.drained;
  const drain = button(drained ? "Drain" : "Undrain", { set: { node: id, drained } });
  return [html("div", { className: "actions" }, ...life, drain)];
}

export function linkControls({ testbed }, a, b) {
  if (!mayControl(testbed)) return [];
  const isCut = testbed.cut.some((ends) => ends.includes(a) && ends.includes(b));
  return [isCut ? button("Heal", { heal: [a, b] }) : button("Cut", { cut: [a, b] })];
}

export function showSliders({ testbed, network }) {
  byId("tuning").hidden = !mayControl(testbed);
  for (const name of SLIDERS.filter((name) => !held.has(name))) {
    byId(name).value = byId(`${name}-value`).value = network[name];
  }
}

// `played` is called after each step, whether it was taken or refused.
export function listen(played) {
  const play = async (step) => {
    byId("refusal").textContent = await send(step).catch((error) => error.message);
    await played();
  };
  byId("panel").addEventListener("click", ({ target }) => {
    if (target.dataset.step) play(target.dataset.step);
  });
  for (const name of SLIDERS) {
    const slider = byId(name);
    slider.addEventListener("input", () => {
      held.add(name);
      byId(`${name}-value`).value = slider.value;
    });
    slider.addEventListener("change", async () => {
      const value = slider.valueAsNumber;
      await play(JSON.stringify({ set: { [name]: value } }));
      if (slider.valueAsNumber === value) held.delete(name);
      played(); // puts the slider back if the step was refused
    });
  }
  window.addEventListener("hashchange", played);
}

// Steps go one at a time, so that the last move of a slider is the one that holds.
let last = Promise.resolve();
function send(body) {
  const post = async () => {
    const headers = { Authorization: `Bearer ${token()}`, "Content-Type": "application/json" };
    const response = await fetch("api/v1/testbed/step", { method: "POST", headers, body });
    return response.ok ? "" : `Not changed: ${(await response.json()).error}`;
  };
  return (last = last.then(post, post));
}

function button(text, step) {
  const element = html("button", { className: "action" }, text);
  element.dataset.step = JSON.stringify(step);
  return element;
}
