// The file browser. It reads only when asked to, since a look can make a mount give up a lease.
import { go } from './address.js';
import { directoryView, loadDirectory } from './directory.js';
import { h, redraw } from './dom.js';
import { fileView, loadFile } from './file.js';
import { name, plain } from './format.js';
import { loadSnapshots, loadTrash, loadVersions, snapshotNotice, trashTable, versionsCard } from './history.js';
import { kindOf, pathLink, resolve } from './inodes.js';
import { card, empty } from './parts.js';
import { searchForm, searchResults, startSearch } from './search.js';

const LOADERS = { directory: loadDirectory, file: loadFile };

// What is shown. `pages` has the `from` of this page and of each before it.
let place = null;
let left = null; // the place before, if no other page has been shown since

// `shelf`: the snapshots, if the path is a directory's .snapshots. `past`: the one that it leads into.
async function loadSetting(path) {
  const depth = path.indexOf('.snapshots') + 1;
  const snapshots = depth > 0 && await loadSnapshots((await resolve(path.slice(0, depth - 1))).attr);
  if (!snapshots) return { shelf: null, past: null };
  const snapshot = snapshots.get(path[depth]);
  return { shelf: depth === path.length ? snapshots : null, past: snapshot && { snapshot, depth } };
}

async function loadPresent({ path, pages }) {
  const [inode, setting] = await Promise.all([resolve(path), loadSetting(path)]);
  const kind = kindOf(inode.attr.mode);
  const [content, versions] = await Promise.all([LOADERS[kind] ? LOADERS[kind](inode.attr, pages[pages.length - 1]) : {},
    kind === 'file' && !setting.past ? loadVersions(path) : []]);
  return { inode, content: { ...content, page: pages.length }, versions, ...setting, failure: null };
}

async function loadAbsent({ path }, failure) {
  const gone = failure.code === 'ENOENT';
  const [trash, versions] = gone ? await Promise.all([loadTrash(path).catch(() => null), loadVersions(path)]) : [null, []];
  return { inode: null, past: null, trash, versions, failure };
}

async function load() {
  const target = place;
  const ticket = ++target.ticket;
  const outcome = await loadPresent(target).catch((failure) => loadAbsent(target, failure));
  if (ticket !== target.ticket) return;
  Object.assign(target, outcome);
  if (target.inode && kindOf(target.inode.attr.mode) === 'directory') startSearch(target);
  redraw();
}

// The page before stays until this one has come, so that the pager keeps the keyboard's focus.
export function enterFiles(path, { find = '', pages = '' }) {
  const same = left && String(left.path) === String(path) ? left : {};
  place = { ...same, path, find, pages: [0, ...pages.split('.').filter((each) => /^\d+$/.test(each)).map(BigInt)], ticket: 0 };
  Object.assign(place, { left: false, search: null });
  load();
}

export function leaveFiles() {
  if (place) place.left = true;
  left = place;
  place = null;
}

// After the cluster has changed: copies may have moved, or the master may be back.
export function refreshFiles() {
  const isFile = place && place.inode && kindOf(place.inode.attr.mode) === 'file';
  if (isFile || (place && place.failure && (place.failure.status === 0 || place.failure.status >= 500))) load();
}

// A button at the end of its way stays focusable, so that the keyboard keeps its place.
function pager() {
  const { pages, content: { next } } = place;
  const button = (text, to) => h('button', { 'aria-disabled': String(!to), onclick: () => to && go({ pages: to.slice(1).join('.') || null }) }, text);
  return (pages.length > 1 || next !== undefined) && h('nav.pager', { 'aria-label': 'Pages' },
    button('Previous', pages.length > 1 && pages.slice(0, -1)), button('Next', next !== undefined && [...pages, next]));
}

// Nothing above `home`, the token's subtree, is a link.
export function crumbs(page, path, home) {
  const crumb = (label, depth) => (depth >= home.length && depth < path.length
    ? h('a', { href: pathLink(path.slice(0, depth), page.toLowerCase()) }, label) : label);
  return h('h1.crumbs.grow', { tabindex: -1 }, crumb(page, 0),
    path.map((each, index) => [h('span.slash', '/'), crumb(name(each), index + 1)]));
}

function absentView({ path, failure, trash, versions }) {
  const last = path[path.length - 1];
  return [
    h('section.card', { role: 'alert' }, failure.code === 'ENOENT' && last ? empty(name(last), ' does not exist here.')
      : empty(`This cannot be shown: ${plain(failure.message)}.`)),
    trash && trash.items.length > 0 && card('trash', 'In the trash', null, trashTable(trash)),
    versionsCard(versions),
  ];
}

export function filesPage({ status, home }) {
  const isDirectory = place.inode && kindOf(place.inode.attr.mode) === 'directory';
  let body;
  if (place.failure) body = absentView(place);
  else if (!place.inode) body = h('section.card', empty('Asking the master…'));
  else if (!isDirectory) body = [fileView(place, status, pager()), versionsCard(place.versions)];
  else body = place.search ? searchResults(place) : directoryView(place, pager());
  return [
    h('div.heading', crumbs('Files', place.path, home), h('div', isDirectory && searchForm(place)),
      ['Space', 'Trash'].map((page) =>
        h('span', isDirectory && !place.past && !place.shelf && h('a.button', { href: pathLink(place.path, page.toLowerCase()) }, page))),
      h('button', { id: 'refresh', onclick: load }, 'Refresh')),
    place.past && snapshotNotice(place.path, place.past),
    body,
  ];
}
