// Making elements. Text only ever becomes a text node, so no name can turn into markup.
"use strict";

const byId = (id) => document.getElementById(id);
const calm = matchMedia("(prefers-reduced-motion: reduce)");
const clamp = (value, least, most) => Math.min(most, Math.max(least, value));
const count = (n, noun) => `${n.toLocaleString("en-GB")} ${noun}${n === 1 ? "" : "s"}`;
const percent = (share) => `${Math.round(share * 100)}%`;
const HANDLERS = ["onclick", "onsubmit"];

function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (value === false || value == null) element.removeAttribute(name);
    else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
  return element;
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function build(element, attributes, children) {
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return setAttributes(element, attributes);
}

const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const figure = (value, label) => html("div", {}, html("strong", {}, value), label);
const button = (label, onclick, attributes = {}) =>
  html("button", { type: "button", onclick, ...attributes }, label);

// Give `parent` these children, but keep its elements where it can: focus and typing survive.
function fill(parent, ...children) {
  morphChildren(parent, html("div", {}, children));
}

function morphChildren(parent, model) {
  const wanted = [...model.childNodes];
  wanted.forEach((fresh, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName || old.dataset?.key !== fresh.dataset?.key) {
      old.replaceWith(fresh);
    } else if (old.nodeType === Node.TEXT_NODE) setText(old, fresh.data);
    else {
      for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
        if (name !== "open") setAttributes(old, { [name]: fresh.getAttribute(name) });
      }
      for (const name of HANDLERS) old[name] = fresh[name];
      morphChildren(old, fresh);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Have `parent` hold `length` children, and return them.
function pool(parent, length, make) {
  while (parent.children.length < length) parent.append(make(parent.children.length));
  while (parent.children.length > length) parent.lastChild.remove();
  return [...parent.children];
}
