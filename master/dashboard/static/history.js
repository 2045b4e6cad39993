// What can be got back: the trash and the versions in snapshots, each with the command that does it.
import { call } from './api.js';
import { h, redraw } from './dom.js';
import { count, duration, name, plain, size, time } from './format.js';
import { fromHome, namesOf, pathLink } from './inodes.js';
import { card, empty, icon, table } from './parts.js';

const TRASH_ROWS = 500;
const TRASH_STEPS = 100;

// A name in the API's form, as one word for a shell.
function shellWord(text) {
  if (/^[\w/:.,=@+[\]-]+$/.test(text) && !text.includes('[')) return text;
  const quoted = text.split('\\').map((part) => plain(part).replace(/'/g, '\\\'')).join('\\\\');
  return quoted.includes('\\') ? `$'${quoted}'` : `'${quoted}'`;
}

const target = (path) => shellWord(`${location.host}:${path}`);
const command = (...words) => h('code.command', ['gfsfs', ...words].join(' '));

// The items that were at `path` or below it, newest first. It goes on from `shown`, if that is given.
export async function loadTrash(path, shown = { items: [], next: 0 }) {
  const items = [...shown.items];
  let { next } = shown, page;
  for (let step = 0; step === 0 || (next && step < TRASH_STEPS && items.length < shown.items.length + TRASH_ROWS); step++) {
    page = await call('trash/list', { ...fromHome(path), from: next });
    items.push(...page.items);
    next = page.next;
  }
  return { items: items.sort((a, b) => b.id - a.id), next, keptMs: page.trash_time_ms };
}

export function trashTable({ items }) {
  return table('Deleted', ['Path', '>Size', 'Deleted', 'Kept for', 'To restore it'], h('tbody', items.map((item) => h('tr',
    h('td.entry', h('span', icon(item.type), name(item.path))), h('td.right', item.type === 'file' ? size(item.size) : ''),
    h('td', time(item.deleted)), h('td', duration(item.keep_ms)),
    h('td', command('trash restore', target(item.path), ...(item.type === 'directory' ? [] : ['--id', item.id])))))));
}

let trash = null;

function showTrash(own, before) {
  loadTrash(own.path, before).then((shown) => ({ shown, failure: null }), (failure) => ({ failure }))
    .then((outcome) => { Object.assign(own, outcome); redraw(); });
}

export function enterTrash(path) {
  trash = { path };
  showTrash(trash);
}

export function trashPage() {
  const { path, shown, failure } = trash;
  let body = empty('Asking the master…');
  if (failure) body = empty(`This cannot be shown: ${plain(failure.message)}.`);
  else if (shown && shown.items.length === 0) body = empty(shown.keptMs ? 'Nothing has been deleted here lately.' : 'The trash is switched off.');
  else if (shown) body = trashTable(shown);
  return [
    h('div.heading', h('h1', { tabindex: -1 }, 'Trash of ', h('a', { href: pathLink(path) }, name(`/${path.join('/')}`))),
      h('span.quiet.grow', shown && count(shown.items.length, shown.next ? 'older item' : 'item')),
      h('span', shown && Boolean(shown.next) && h('button', { onclick: () => showTrash(trash, shown) }, 'Show newer ones too')),
      h('button', { onclick: () => showTrash(trash) }, 'Refresh')),
    h('section.card.flush', { id: 'trash' }, body),
  ];
}

// Those in snapshots, newest first. None if they cannot be had.
export async function loadVersions(path) {
  const { versions } = await call('versions', fromHome(path)).catch(() => ({ versions: [] }));
  return versions.filter((version) => version.snapshot).reverse();
}

export function versionsCard(versions) {
  return versions.length > 0 && card('versions', 'Versions in snapshots', count(versions.length, 'version'),
    table('Versions', ['Snapshot', 'Taken', '>Size', 'Modified', 'To get it back'], h('tbody', versions.map((version) => h('tr',
      h('td', h('a', { href: pathLink(namesOf(version.path)) }, name(version.snapshot))), h('td', time(version.taken)),
      h('td.right', size(version.size)), h('td', time(version.mtime)),
      h('td', version.current ? 'It is the same now' : command('get', target(version.path), '.')))))));
}

// By name, if the directory `parent` has snapshots; else null.
export async function loadSnapshots(parent) {
  const { snapshots } = await call('snapshots/list', { ino: parent.ino }).catch(() => ({ snapshots: [] }));
  return snapshots.length ? new Map(snapshots.map((each) => [each.name, each])) : null;
}

// For a path that leads into the snapshot `snapshot`, whose name is at `depth`.
export function snapshotNotice(path, { snapshot, depth }) {
  const live = [...path.slice(0, depth - 1), ...path.slice(depth + 1)];
  return h('p.callout.idle', { id: 'snapshot' }, 'This is in the snapshot ', name(snapshot.name), `, as it was at ${time(snapshot.created)}. `,
    h('a', { href: pathLink(live) }, 'Open what is there now'), ', or fetch this with ', command('get -r', target(`/${path.join('/')}`), '.'));
}
