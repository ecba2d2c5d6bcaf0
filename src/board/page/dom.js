// A small virtual DOM, and helpers that format values. A string always becomes a text node, never HTML.

const byId = (id) => document.getElementById(id);

// Describes an element. Children that are empty, null or false are left out.
const h = (tag, attributes, ...children) => ({
  tag,
  attributes,
  children: children.flat(Infinity).filter((child) => child || child === 0),
});

// Creates the DOM node for a description, without its attributes or children. A `details` with `opens` starts open,
// and a `textarea` starts with its `draft`.
function build(node) {
  if (!node.tag) return document.createTextNode(node);
  const isDrawing = ["svg", "rect", "polyline", "polygon", "title"].includes(node.tag);
  const space = isDrawing ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  return Object.assign(document.createElementNS(space, node.tag), { key: node.attributes.key }, node.attributes.opens && { open: true }, node.attributes.draft && { value: node.attributes.draft });
}

// Makes the children of `parent` match `nodes`. Unchanged nodes are left alone, so that focus, selection and scrolling
// survive an update.
function patch(parent, nodes) {
  const keyed = new Map([...parent.childNodes].filter((old) => old.key).map((old) => [old.key, old]));
  const wanted = new Set(nodes.map((node) => node.attributes?.key));
  keyed.forEach((old, key) => wanted.has(key) || old.remove());
  nodes.forEach((node, place) => {
    const here = parent.childNodes[place];
    const key = node.attributes?.key;
    const fits = here && !here.key && here.localName === node.tag;
    const element = (key ? keyed.get(key) : fits && here) || build(node);
    if (element !== here) parent.insertBefore(element, here ?? null);
    update(element, node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

// Makes the text, or the attributes and children, of `element` match `node`.
function update(element, node) {
  if (!node.tag) {
    if (element.data !== String(node)) element.data = node;
    return;
  }
  const { key, opens, draft, onclick, oninput, style = "", ...attributes } = node.attributes;
  Object.assign(element, { onclick, oninput });
  // The page's policy forbids a style attribute, but not a style that a script sets.
  if (style !== (element.shownStyle ?? "")) element.style.cssText = element.shownStyle = style;
  for (const name of element.getAttributeNames()) {
    if (!(name in attributes) && !["open", "style"].includes(name)) element.removeAttribute(name);
  }
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
  patch(element, node.children);
}

// Draws `nodes` as the content of the element with this id.
const show = (id, ...nodes) => patch(byId(id), h("", {}, nodes).children);

// Describes a link that opens in a new tab. Returns null unless the address is http or https.
function link(address, ...children) {
  if (!/^https?:\/\//i.test(address ?? "")) return null;
  return h("a", { href: address, target: "_blank", rel: "noreferrer noopener" }, children);
}

const TONES = ["bad", "doubtful", "good", "plain"];
const ENDED = ["failed", "merged", "cancelled"];
const heading = (title, ...more) => h("div", { class: "heading" }, h("h2", {}, title), more);
const quiet = (...words) => h("p", { class: "quiet" }, words);
const buttons = (...children) => h("div", { class: "buttons" }, children);
// The sort order of a tone: the worst first, with "good" and "plain" equal.
const rank = (tone) => Math.min(TONES.indexOf(tone), 2);

const badge = (word, tone) => h("span", { class: `badge ${tone}` }, word.replaceAll("_", " "));
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const clock = (time) => new Date(time).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit" });

// Formats a duration, like "5m" or "2h 10m".
function span(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${seconds}s`;
  if (minutes < 60) return `${minutes}m`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)}h ${minutes % 60}m` : `${Math.floor(minutes / 1440)} days`;
}

function bytes(number) {
  const mebibytes = number / 2 ** 20;
  return mebibytes < 1024 ? `${mebibytes.toFixed(mebibytes < 10 ? 1 : 0)} MiB` : `${(mebibytes / 1024).toFixed(1)} GiB`;
}

