// The file browser. It reads only when asked to, since a look can make a mount give up a lease.
import { call, claimsOf } from './api.js';
import { directoryView, loadDirectory, searchForm } from './directory.js';
import { h, redraw } from './dom.js';
import { fileView, loadFile } from './file.js';
import { message, name } from './format.js';
import { kindOf, namesOf, pathLink } from './inodes.js';
import { empty } from './parts.js';

const LOADERS = { directory: loadDirectory, file: loadFile };

// What is shown. `pages` has the `from` of this page and of each before it.
let place = null;

// Below the token's subtree, a path is walked from that inode, which may have been moved since.
function resolve(path) {
  const claims = claimsOf();
  const home = namesOf(claims.path || '');
  const inside = home.every((each, index) => each === path[index]);
  return call('resolve', inside ? { ino: claims.subtree, path: path.slice(home.length).join('/') } : { path: `/${path.join('/')}` });
}

async function load(pages) {
  const target = place;
  const ticket = ++target.ticket;
  let outcome;
  try {
    const [inode] = (await resolve(target.path)).inodes;
    const loader = LOADERS[kindOf(inode.attr.mode)];
    const content = loader ? await loader(inode.attr, pages[pages.length - 1]) : {};
    outcome = { inode, content, pages, failure: null };
  } catch (failure) {
    outcome = { inode: null, failure };
  }
  if (ticket === target.ticket) Object.assign(target, outcome);
  redraw();
}

export function enterFiles(path) {
  leaveFiles();
  place = { path, pages: [0], ticket: 0 };
  load(place.pages);
}

export function leaveFiles() {
  if (place) place.left = true;
  place = null;
}

// After the cluster has changed: copies may have moved, or the master may be back.
export function refreshFiles() {
  const isFile = place && place.inode && kindOf(place.inode.attr.mode) === 'file';
  if (isFile || (place && place.failure && (place.failure.status === 0 || place.failure.status >= 500))) load(place.pages);
}

// A button at the end of its way stays focusable, so that the keyboard keeps its place.
function pager() {
  const { pages, content: { next } } = place;
  const button = (text, to) => h('button', { 'aria-disabled': String(!to), onclick: () => to && load(to) }, text);
  return (pages.length > 1 || next !== undefined) && h('nav.pager', { 'aria-label': 'Pages' },
    button('Previous', pages.length > 1 && pages.slice(0, -1)), button('Next', next !== undefined && [...pages, next]));
}

// Nothing above `home`, the token's subtree, is a link.
function crumbs(home) {
  const { path } = place;
  const crumb = (label, depth) => (depth >= home.length && depth < path.length ? h('a', { href: pathLink(path.slice(0, depth)) }, label) : label);
  return h('h1.crumbs.grow', { tabindex: -1 }, crumb('Files', 0),
    path.map((each, index) => [h('span.slash', '/'), crumb(name(each), index + 1)]));
}

export function filesPage({ status, home }) {
  const isDirectory = place.inode && kindOf(place.inode.attr.mode) === 'directory';
  let body;
  if (place.failure) body = h('section.card', { role: 'alert' }, empty('This cannot be shown. ', message(place.failure.message)));
  else if (!place.inode) body = h('section.card', empty('Asking the master…'));
  else body = isDirectory ? directoryView(place, pager()) : fileView(place, status, pager());
  return [
    h('div.heading', crumbs(home), h('div', isDirectory && searchForm(place)), h('button', { onclick: () => load(place.pages) }, 'Refresh')),
    body,
  ];
}
