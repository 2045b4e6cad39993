// Signing in with a token or a credentials file. The file is read here; only its token is sent.
import { call, claimsOf } from './api.js';
import { h, redraw } from './dom.js';
import { message, time } from './format.js';

const TOKEN = /eyJ[\w-]+\.[\w-]+\.[\w-]{43}/; // 43 letters are an HS256 signature
const FILE_SIZE_MAX = 256 << 10;

let complaint = null;
let busy = false;

export function complain(...text) {
  complaint = text.length ? text : null;
  redraw();
}

// Why the master refused the token of `claims`, and what to do about it.
export function explain(failure, claims) {
  const renew = [' An admin can make a new one with ', h('code', 'gfsfs token'), '.'];
  if (failure.code === 'WRONG_CLUSTER') return ['This token is for another cluster.'];
  if (failure.status === 403) return ['This token’s role is too low for the dashboard. ', message(failure.message)];
  if (failure.status !== 401) return ['The token could not be checked. ', message(failure.message)];
  if (/expired/.test(failure.message) && claims.exp) return [`This token expired on ${time([claims.exp])}.`, renew];
  return ['The master refuses this token. ', message(failure.message), renew];
}

// A standby has no status to give, but the page can then point to the leader.
async function check(token) {
  try {
    await call('status', {}, token);
  } catch (failure) {
    if (failure.code !== 'STANDBY') throw failure;
  }
}

async function attempt(text, source, onsuccess) {
  const [token] = TOKEN.exec(text.replace(/^\s*#.*$/gm, '')) || [];
  const claims = token && claimsOf(token);
  if (!claims) {
    complain(`${source} A token is one long word that starts with “eyJ”, and follows “token:” in a credentials file.`);
    return;
  }
  busy = true;
  complain();
  try {
    await check(token);
    onsuccess(token);
  } catch (failure) {
    complain(explain(failure, claims));
  }
  busy = false;
  redraw();
}

export function signInPage(onsuccess) {
  const submit = (event) => {
    event.preventDefault();
    // A password field drops the line breaks of a pasted file, which would leave one long comment.
    attempt(event.target.querySelector('#token').value.replace(/#/g, ''), 'That is not a whole token.', onsuccess);
  };
  const choose = async ({ target }) => {
    const [file] = target.files;
    if (!file) return;
    const text = await file.slice(0, FILE_SIZE_MAX).text().catch(() => '');
    Object.assign(target, { value: '' }); // so that the same file can be chosen again
    attempt(text, 'That file holds no token.', onsuccess);
  };
  return h('main.sign-in', { 'data-key': 'sign-in' }, h('form.card', { onsubmit: submit },
    h('div.brand', h('img', { src: 'dashboard/icon.svg', alt: '' }), 'gfsfs'),
    h('h1', 'Sign in'),
    h('p.quiet', 'Paste a token of this cluster, or choose the credentials file that holds it.'),
    h('label', { for: 'token' }, 'Token'),
    // It has no name, so no form submission could ever put it in a URL.
    h('input', { id: 'token', type: 'password', autocomplete: 'off', autofocus: true, placeholder: 'eyJ…', 'aria-describedby': 'complaint' }),
    h('button.primary', { type: 'submit' }, busy ? 'Checking…' : 'Sign in'),
    h('div.or', 'or'),
    h('label.button', 'Choose a credentials file…', h('input.unseen', { id: 'file', type: 'file', onchange: choose })),
    h('div', { id: 'complaint', role: 'alert' }, complaint && h('p.callout.bad', complaint)),
    !window.isSecureContext && h('p.callout.warn', 'This connection is not encrypted, so others on the network can read the token.'),
    h('p.note', 'The token is forgotten when you close this tab.')));
}
