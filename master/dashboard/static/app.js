// The dashboard's frame: who is signed in, which page is shown, and keeping it fresh.
import { readAddress } from './address.js';
import { call, claimsOf, setToken, stored } from './api.js';
import { h, patch } from './dom.js';
import { enterFiles, filesPage, leaveFiles, refreshFiles } from './files.js';
import { message, name, plain, time } from './format.js';
import { enterTrash, trashPage } from './history.js';
import { namesOf, pathLink } from './inodes.js';
import { mountsPage } from './mounts.js';
import { overviewPage } from './overview.js';
import { empty, icon } from './parts.js';
import { enterServers, serversPage } from './servers.js';
import { complain, explain, signInPage } from './signin.js';
import { enterSpace, leaveSpace, spacePage } from './space.js';
import { verdictOf } from './verdict.js';

const ROOT_INO = 1;
const POLL_MS = 2000;
const DOUBT_MS = 900; // a poll that takes so long is checked on, and that check gets as long
const HIDDEN_POLL_MS = 15000; // keeps the tab's title true
const TOP_ROWS = 5;
const SESSIONS_MS = 6000; // that list names every lock, so it may be long

const PAGES = {
  overview: { title: 'Overview', draw: overviewPage },
  servers: { title: 'Servers', draw: serversPage },
  mounts: { title: 'Mounts', draw: mountsPage },
  files: { title: 'Files', draw: filesPage },
  space: { title: 'Space', draw: spacePage },
  trash: { title: 'Trash', draw: trashPage },
};

let state = null; // while someone is signed in; a new one for each sign-in

function navigate() {
  if (!state) return;
  const { path, page, rest, options } = readAddress();
  Object.assign(state, { path, page: Object.keys(PAGES).includes(page) ? page : 'overview' });
  leaveFiles();
  leaveSpace();
  if (page === 'space') enterSpace(rest.length ? rest : state.home);
  if (page === 'files') enterFiles(rest.length ? rest : state.home, options);
  if (page === 'trash') enterTrash(rest.length ? rest : state.home);
  if (page === 'servers') enterServers(rest.join('/'), options);
  draw();
}

function signOut(...reason) {
  if (state) clearTimeout(state.timer);
  state = null;
  setToken(null);
  leaveFiles();
  leaveSpace();
  complain(...reason);
  draw();
  document.getElementById('token').focus();
}

async function askSessions(own) {
  const wanted = own.page === 'overview' || own.page === 'mounts';
  if (!wanted || Date.now() - own.sessionsAt < SESSIONS_MS) return own.sessions;
  own.sessionsAt = Date.now();
  try {
    return (await call('sessions')).sessions;
  } catch (failure) {
    return own.sessions;
  }
}

async function ask(own) {
  const [status, { samples }, sessions, top] = await Promise.all([call('status'), call('traffic'), askSessions(own),
    own.page === 'mounts' && call('top', { limit: TOP_ROWS }).catch(() => null)]);
  return { status, verdict: verdictOf(status), traffic: samples, sessions, top };
}

// The status may be slow while servers are down. This call is not, unless the master itself hangs.
function checkOnPoll(own) {
  const { heardAt } = own;
  call('masters/role', {}, undefined, DOUBT_MS).catch((failure) => {
    if (failure.status !== 0 || state !== own || !own.polling || own.heardAt !== heardAt) return;
    own.failure = Object.assign(failure, { message: 'the master has stopped answering' });
    draw();
  });
}

// Changes whenever copies may have come, gone or moved.
function fingerprint({ status, failure }) {
  const { work = {}, redundancy, servers = [] } = status || {};
  return String([Boolean(failure), work.copied_chunks, work.encoded_chunks, work.compactions, redundancy && redundancy.map(Boolean),
    servers.map((row) => row.state)]);
}

async function poll() {
  const own = state;
  if (!own || own.polling) return;
  clearTimeout(own.timer);
  own.polling = true;
  const before = own.heardAt || own.failure ? fingerprint(own) : null;
  const doubt = setTimeout(checkOnPoll, DOUBT_MS, own);
  const news = await ask(own).then((fresh) => ({ ...fresh, heardAt: Date.now(), failure: null }), (failure) => ({ failure }));
  clearTimeout(doubt);
  if (state !== own) return;
  const { failure } = news;
  if (failure && (failure.status === 401 || failure.status === 403 || failure.code === 'WRONG_CLUSTER')) {
    signOut('You were signed out. ', explain(failure, own.claims));
    return;
  }
  Object.assign(own, news, { polling: false, timer: setTimeout(poll, document.hidden ? HIDDEN_POLL_MS : POLL_MS) });
  if (before !== null && before !== fingerprint(own)) refreshFiles();
  draw();
}

function begin() {
  const claims = claimsOf();
  const home = namesOf(claims.path || '/');
  state = { claims, home, seesAllMounts: claims.role === 'admin' && claims.subtree === ROOT_INO && !claims.map, sessionsAt: 0, traffic: [] };
  navigate();
  poll();
}

// Without an answer nothing is known, however good the last one was.
function currentVerdict() {
  const { failure } = state;
  if (!failure) return state.verdict;
  return failure.code === 'STANDBY' ? { tone: 'idle', word: 'Standby' } : { tone: 'bad', word: 'No answer' };
}

function outage() {
  const { failure } = state;
  const frame = (tone, title, ...text) => h(`section.verdict.${tone}`, { id: 'outage' }, h('span.seal', icon(tone)),
    h('div', h('h1', { tabindex: -1 }, title), text));
  const stale = state.status && h('p', `What is shown below is as of ${time([state.heardAt / 1000])}.`);
  if (failure.code !== 'STANDBY') {
    return frame('bad', 'The state of the cluster is unknown.', h('p', message(failure.message), ' The page keeps trying.'), stale);
  }
  if (!/^[\w.:[\]-]+$/.test(failure.server)) {
    return frame('warn', 'This master is a standby, and knows of no leader.', h('p', message(failure.message), ' The page keeps trying.'), stale);
  }
  return frame('idle', 'This master is a standby.',
    h('p', 'Only the leader knows the cluster’s state. You will be asked to sign in there. If this master takes over, the page goes on by itself.'),
    stale,
    h('a.button.primary', { id: 'leader', href: `${location.protocol}//${failure.server}/${location.hash}` }, `Open the leader, ${failure.server}`));
}

function switchTheme() {
  const root = document.documentElement;
  const dark = root.dataset.theme ? root.dataset.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
  root.dataset.theme = dark ? 'light' : 'dark';
  stored('localStorage', 'gfsfs-theme', root.dataset.theme);
}

function focusHeading() {
  const heading = document.querySelector('main h1');
  if (heading) heading.focus({ preventScroll: true });
}

function topBar(verdict) {
  const { claims, home } = state;
  return h('header.top', h('div.inner',
    h('button.skip', { onclick: focusHeading }, 'Skip to the content'),
    h('a.brand', { href: '#/' }, h('img', { src: 'dashboard/icon.svg', alt: '' }), 'gfsfs'),
    h('nav.grow', { 'aria-label': 'Pages of the dashboard' }, Object.keys(PAGES).map((page) =>
      h('a', { href: page === 'files' ? pathLink(home) : `#/${page}`, 'aria-current': page === state.page && 'page' }, PAGES[page].title))),
    h('span', { id: 'state', role: 'status' }, verdict && h(`span.badge.${verdict.tone}`, icon(verdict.tone), verdict.word)),
    h('span.quiet.who', { title: claims.exp ? `The token expires on ${time([claims.exp])}` : null },
      claims.role, home.length > 0 && [' of ', name(claims.path)]),
    h('button.bare', { id: 'theme', onclick: switchTheme, title: 'Light or dark', 'aria-label': 'Switch between light and dark' }, icon('theme')),
    h('button', { id: 'sign-out', onclick: () => signOut() }, 'Sign out')));
}

function draw() {
  const app = document.getElementById('app');
  if (!state) {
    document.title = 'Sign in · gfsfs';
    patch(app, [signInPage((token) => { setToken(token); begin(); })]);
    return;
  }
  const verdict = currentVerdict();
  const page = PAGES[state.page];
  document.title = plain([verdict && verdict.word, page.title, 'gfsfs'].filter(Boolean).join(' · '));
  patch(app, [topBar(verdict), h('main.inner', { 'data-key': state.path },
    h('div.notice', state.failure && outage()),
    h(state.failure ? 'div.page.stale' : 'div.page', state.status ? page.draw(state) : !state.failure && empty('Asking the master…')))]);
}

let drawing = false;
window.addEventListener('redraw', () => {
  if (!drawing) requestAnimationFrame(() => { drawing = false; draw(); });
  drawing = true;
});
window.addEventListener('hashchange', () => {
  const before = state && state.path;
  navigate();
  if (state && state.path === before) return;
  window.scrollTo(0, 0);
  focusHeading();
});
document.addEventListener('visibilitychange', () => document.hidden || poll());

const theme = stored('localStorage', 'gfsfs-theme');
if (theme) document.documentElement.dataset.theme = theme;
if (claimsOf()) begin();
else draw();
