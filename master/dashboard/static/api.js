// Calls to the master that served the page, and the token that they carry.
//
// The token lives in sessionStorage: it survives a reload, goes with the tab, and is never in a URL
// or a cookie, so no other site can make the browser send it.
import { parse, stringify } from './json.js';

const STORED = 'gfsfs-token';
const PATIENCE_MS = 10000;

// `code` is the error's name in the API, such as ENOENT, or UNREACHABLE if no answer came.
export class Failure extends Error {
  constructor(status, { error, message, server }) {
    super(message);
    this.status = status;
    this.code = error;
    this.server = server || '';
  }
}

// A browser that blocks storage throws on any use. The page then works until it is reloaded.
export function stored(area, key, value) {
  try {
    if (value === null) window[area].removeItem(key);
    else if (value !== undefined) window[area].setItem(key, value);
    return window[area].getItem(key);
  } catch (error) {
    return null;
  }
}

let token = stored('sessionStorage', STORED);

export function setToken(value) {
  token = value;
  stored('sessionStorage', STORED, value);
}

// What a token says of itself; null if it is none. Only the master can tell whether it is true.
export function claimsOf(candidate = token) {
  try {
    const text = atob(candidate.split('.')[1].replace(/-/g, '+').replace(/_/g, '/'));
    const claims = parse(new TextDecoder().decode(Uint8Array.from(text, (c) => c.charCodeAt(0))));
    return typeof claims.role === 'string' ? claims : null;
  } catch (error) {
    return null;
  }
}

export async function call(route, request = {}, bearer = token, patience = PATIENCE_MS) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), patience);
  let response, reply;
  try {
    response = await fetch(`v1/${route}`, {
      method: 'POST',
      headers: { Authorization: `Bearer ${bearer}`, 'Content-Type': 'application/json' },
      body: stringify(request),
      redirect: 'error',
      signal: abort.signal,
    });
    reply = parse(await response.text());
  } catch (error) {
    const message = response ? `the reply was broken (HTTP ${response.status})` : 'the master does not answer';
    throw new Failure(0, { error: 'UNREACHABLE', message });
  } finally {
    clearTimeout(timer);
  }
  if (!response.ok) throw new Failure(response.status, reply);
  return reply;
}
