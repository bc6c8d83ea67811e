// Elements are built from text nodes, never from markup, so a node's name can only ever be text.

export const byId = (id) => document.getElementById(id);

export function html(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Replacing equal content would drop the focus, a text selection or a click under way.
export function fill(parent, children) {
  const present = [...parent.childNodes];
  children.forEach((child, i) => {
    if (!present[i]) parent.append(child);
    else if (!child.isEqualNode(present[i])) present[i].replaceWith(child);
  });
  for (const spare of present.slice(children.length)) spare.remove();
}

const format = (options) => new Intl.NumberFormat("en", options).format;

export const whole = format({ maximumFractionDigits: 0 });
export const brief = format({ notation: "compact", maximumSignificantDigits: 3 });
export const percent = format({ style: "percent" });
export const change = format({ style: "percent", signDisplay: "always", maximumFractionDigits: 1 });

const plain = format({ maximumSignificantDigits: 5 });
export const number = (value) => (value >= 1e12 ? value.toExponential(3) : plain(value));
