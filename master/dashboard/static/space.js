// Where the space below a directory has gone, by subdirectory and by user, and the quotas there.
import { call } from './api.js';
import { h, redraw } from './dom.js';
import { crumbs } from './files.js';
import { count, name, number, percent, plain, size } from './format.js';
import { namesOf, pathLink, resolve } from './inodes.js';
import { capacityCard, tiersCard } from './overview.js';
import { badge, bar, card, empty, facts, fullness, icon, table } from './parts.js';

const STEPS = 50; // pages of the master's, before the user is asked whether to go on
const ROWS = 50;
const DEFAULT_OWNER = 0xffffffff;
const FIGURES = ['bytes', 'files', 'snapshot_bytes', 'trash_bytes'];

let place = null;

function addShare(own, share) {
  for (const [sums, key] of [[own.directories, share.name], [own.users, share.uid]]) {
    if (!sums.has(key)) sums.set(key, { key, ...Object.fromEntries(FIGURES.map((figure) => [figure, 0])) });
    for (const figure of FIGURES) sums.get(key)[figure] += Number(share[figure] || 0);
  }
}

// Each of these takes one page, and returns where to go on from, or false after the last.

async function readQuotas(own, from) {
  const page = await call('quotas', { ino: own.ino, from }).catch((failure) => {
    if (failure.code !== 'EPERM') throw failure;
    return { quotas: own.usage.actors_quotas }; // a mapped user sees only its own
  });
  own.quotas.push(...page.quotas);
  return /[^0]/.test(page.next || '') && page.next;
}

// The master remembers nothing between pages, so it lists the files that have several names.
async function readFiles(own, from) {
  const page = await call('find', { ino: own.ino, tally: true, from });
  page.shares.forEach((share) => addShare(own, share));
  for (const { ino, path, uid, allocated } of page.matches) {
    if (!own.linked.has(ino)) addShare(own, { name: path.includes('/') ? namesOf(path)[0] : '', uid, bytes: allocated, files: 1 });
    own.linked.add(ino);
  }
  own.examined += page.examined;
  return page.next.length > 0 && page.next;
}

async function readHistory(own, from) {
  const page = await call('usage/history', { ino: own.ino, from });
  page.shares.forEach((share) => addShare(own, share));
  return !page.next.done && page.next;
}

async function countOn(own) {
  Object.assign(own, { running: true, failure: null });
  try {
    own.ino = own.ino || (await resolve(own.path)).attr.ino;
    own.usage = own.usage || await call('usage', { ino: own.ino });
    for (let step = 0; step < STEPS && own.readers.length > 0 && place === own; step++) {
      redraw();
      own.from = await own.readers[0](own, own.from) || undefined;
      if (!own.from) own.readers.shift();
    }
  } catch (failure) {
    own.failure = failure;
  }
  Object.assign(own, { running: false });
  redraw();
}

export function enterSpace(path) {
  place = { path, readers: [readQuotas, readHistory, readFiles], examined: 0,
    quotas: [], directories: new Map(), users: new Map(), linked: new Set() };
  countOn(place);
}

export function leaveSpace() {
  place = null;
}

const gauge = (share, tone) => h('span.gauge', h('b', percent(share)), bar([[tone, Math.min(share, 1)]]));
const rest = (rows) => rows.length > ROWS && h('p.note', `${number(rows.length - ROWS)} smaller ones are not shown.`);

function sharesCard(id, title, heading, sums, label) {
  const held = (row) => row.bytes + row.snapshot_bytes + row.trash_bytes;
  const rows = [...sums.values()].filter((row) => held(row) + row.files > 0).sort((a, b) => held(b) - held(a));
  const total = Math.max(rows.reduce((sum, row) => sum + held(row), 0), 1);
  return card(id, title, place.readers.length > 0 && badge('warn', 'Partly counted'), rows.length === 0 ? empty('Nothing has been found.')
    : table(title, [heading, 'Share', '>Files', '>Size', '>In snapshots', '>In the trash'], h('tbody', rows.slice(0, ROWS).map((row) => h('tr',
      label(row.key), h('td', gauge(held(row) / total, 'accent')), h('td.right', number(row.files)),
      [row.bytes, row.snapshot_bytes, row.trash_bytes].map((bytes) => h('td.right', size(bytes))))))), rest(rows));
}

function directoryCell(text) {
  if (!text) return h('td.quiet', 'In this directory itself');
  return h('td.entry', h('a', { href: pathLink([...place.path, text], 'space') }, icon('directory'), name(text)));
}

function ownerText({ kind, id }) {
  if (!kind) return 'Everyone together';
  return id === DEFAULT_OWNER ? `Default for each ${kind}` : `${kind} ${id}`;
}

function usedShare({ limits, bytes, files }) {
  const share = (used, limit) => (limit ? Number(used) / Number(limit) : 0);
  return Math.max(share(bytes, limits.bytes || limits.soft_bytes), share(files, limits.files || limits.soft_files));
}

function quotaRow(quota) {
  const { limits, owner } = quota;
  const isDefault = owner.kind && owner.id === DEFAULT_OWNER;
  const cell = (format, used, limit, soft) => h('td.right',
    [!isDefault && format(used), limit > 0 && format(limit)].filter(Boolean).join(' of '), soft > 0 && h('small', `soft limit ${format(soft)}`));
  return h('tr', h('td.entry', h('a', { href: pathLink(namesOf(quota.path), 'space') }, icon('directory'), name(quota.path))),
    h('td', ownerText(owner), ' ', quota.past_soft_limit && badge('warn', 'past its soft limit'), quota.counting && badge('idle', 'counting')),
    h('td', !isDefault && Object.values(limits).some(Boolean) && gauge(usedShare(quota), fullness(usedShare(quota)))),
    cell(size, quota.bytes, limits.bytes, limits.soft_bytes), cell(number, quota.files, limits.files, limits.soft_files),
    limits.history > 0 ? cell(size, quota.history_bytes, limits.history) : h('td'));
}

function quotasCard() {
  const rows = [...place.quotas].sort((a, b) => usedShare(b) - usedShare(a));
  return card('quotas', 'Quotas', rows.length > 1 && 'The fullest first',
    rows.length === 0 ? empty('None is set on or below this directory. ', h('code', 'gfsfs quota'), ' sets one.')
      : table('Quotas', ['Directory', 'For', 'Used', '>Size', '>Files', '>History'], h('tbody', rows.slice(0, ROWS).map(quotaRow))), rest(rows));
}

function totalsCard({ usage, examined, readers, running, failure }) {
  const progress = running ? `Counting, ${count(examined, 'name')} so far…`
    : readers.length > 0 && h('button', { onclick: () => countOn(place) }, 'Count further');
  return card('totals', 'This directory', h('span', { role: 'status' }, progress), h('p.figure', size(usage.bytes)),
    facts([['Files', number(usage.files)], ['Directories', number(usage.directories)]]),
    h('p.note', 'A file with several hard links counts for each of them here, and once in the tables below. ' +
      'Files that share their bytes, as after a copy, each count in full.'),
    failure && h('p.note', { role: 'alert' }, `The count stopped: ${plain(failure.message)}.`));
}

export function spacePage({ status, home }) {
  const { path, usage, failure } = place;
  return [
    h('div.heading', crumbs('Space', path, home), h('a.button', { href: pathLink(path) }, 'Files'),
      h('button', { id: 'refresh', onclick: () => enterSpace(path) }, 'Refresh')),
    usage ? [h('div.row.two', totalsCard(place), capacityCard(status)), quotasCard(),
      sharesCard('by-directory', 'By directory', 'Name', place.directories, directoryCell),
      sharesCard('by-user', 'By user', 'User', place.users, (uid) => h('td', `user ${uid}`)), tiersCard(status)]
      : h('section.card', { role: failure && 'alert' }, empty(failure ? `This cannot be shown: ${plain(failure.message)}.` : 'Asking the master…')),
  ];
}
