// Elements are only ever made here, and a string only ever becomes a text node or an attribute's value.

const handlers = ['onclick', 'onchange'];

export const nodes = (...children) => children.flat(Infinity).filter(child => child != null && child !== false && child !== '');

function fill(element, props, children) {
  for (const [name, value] of Object.entries(props ?? {})) {
    if (name.startsWith('on') || name === 'checked') element[name] = value;
    else if (value != null && value !== false) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...nodes(children));
  return element;
}

// h makes an element of a tag such as 'p.muted'. Children that are null or false are left out.
export function h(tag, props, ...children) {
  const [name, ...classes] = tag.split('.');
  const element = fill(document.createElement(name), props, children);
  if (classes.length) element.classList.add(...classes);
  return element;
}

export const svg = (name, props, ...children) => fill(document.createElementNS('http://www.w3.org/2000/svg', name), props, children);

// patch gives an element new content, and keeps the nodes that can stay, and so the focus and any selected text.
// An element with a data-key only ever stands for the same thing.
export function patch(element, ...children) {
  adopt(element, h('div', null, children));
}

const keyOf = node => `${node.nodeName} ${node.dataset?.key}`;

function adopt(parent, model) {
  const wanted = [...model.childNodes], keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.childNodes]) if (!keys.has(keyOf(old))) old.remove();
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (old && keyOf(old) === keyOf(node)) update(old, node);
    else parent.insertBefore(node, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const {name, value} of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name of [...handlers, 'checked']) if (name in node) old[name] = node[name];
  adopt(old, node);
}
