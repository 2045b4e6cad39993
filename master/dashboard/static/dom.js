// Building elements, and bringing the page up to date with them. Strings only ever become text.

const SVG = 'http://www.w3.org/2000/svg';
const SVG_TAGS = new Set(['svg', 'path', 'rect', 'line']);
const EVENTS = ['onclick', 'oninput', 'onchange', 'onsubmit', 'onkeydown', 'onblur',
  'onpointermove', 'onpointerleave'];

// h('a.quiet', { href }, 'text', [more]). False, null and undefined are left out everywhere.
export function h(selector, ...parts) {
  const [tag, ...classes] = selector.split('.');
  const element = SVG_TAGS.has(tag) ? document.createElementNS(SVG, tag) : document.createElement(tag);
  const given = (value) => value !== false && value !== null && value !== undefined;
  const attributes = parts[0] && parts[0].constructor === Object ? parts.shift() : {};
  if (classes.length) element.setAttribute('class', classes.join(' '));
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) element[name] = value;
    else if (given(value)) element.setAttribute(name, value === true ? '' : value);
  }
  for (const part of parts.flat(Infinity)) if (given(part)) element.append(part);
  return element;
}

function update(node, wanted) {
  // Once someone has used a field, it no longer follows these attributes.
  if (node.nodeName === 'INPUT' && node.getAttribute('value') !== wanted.getAttribute('value')) node.value = wanted.value;
  if (node.nodeName === 'INPUT') node.checked = wanted.checked;
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  for (const name of EVENTS) if (node[name] !== wanted[name]) node[name] = wanted[name];
  patch(node, [...wanted.childNodes]);
}

// Changes only what differs, so focus, selection and typed text survive each refresh. Children are
// matched by position; an element whose data-key has changed is replaced.
export function patch(parent, children) {
  const present = [...parent.childNodes];
  children.forEach((wanted, index) => {
    const node = present[index];
    if (!node) {
      parent.append(wanted);
    } else if (node.nodeName !== wanted.nodeName || (node.dataset && node.dataset.key !== wanted.dataset.key)) {
      node.replaceWith(wanted);
    } else if (node.nodeType === Node.ELEMENT_NODE) {
      update(node, wanted);
    } else if (node.data !== wanted.data) {
      node.data = wanted.data;
    }
  });
  present.slice(children.length).forEach((node) => node.remove());
}

// Asks app.js to draw the page again.
export function redraw() {
  window.dispatchEvent(new Event('redraw'));
}
