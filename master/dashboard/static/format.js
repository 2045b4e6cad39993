// Numbers, times and names as people read them.
import { h } from './dom.js';

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
const grouped = new Intl.NumberFormat('en-US');

export const number = (value) => grouped.format(value);
export const count = (value, noun) => `${number(value)} ${noun}${Number(value) === 1 ? '' : 's'}`;
export const percent = (share) => `${Math.round(share * 100)}%`;
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, '')}.`;
export const naturally = new Intl.Collator('en', { numeric: true }).compare;

export function size(bytes) {
  let value = Number(bytes), unit = 0;
  for (; value >= 1024 && unit < UNITS.length - 1; unit++) value /= 1024;
  return `${unit === 0 || value >= 100 ? Math.round(value) : Number(value.toPrecision(3))} ${UNITS[unit]}`;
}

export const rate = (bytes) => `${size(bytes)}/s`;

export function duration(ms) {
  const seconds = Math.round(ms / 1000);
  if (seconds < 100) return `${seconds} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

// Of the API's [seconds, nanoseconds], in the browser's zone.
export function time([seconds] = [0]) {
  const date = new Date(Number(seconds) * 1000);
  if (Number.isNaN(date.getTime())) return `${seconds} s from 1970`;
  const two = (value) => String(value).padStart(2, '0');
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())} ` +
    `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`;
}

// The API writes a percent sign, and each byte that is not UTF-8, as %XX. Names stay in that form
// until they are shown. Control characters, and those that reorder or hide text, are spelled out.
const SPECIAL = /(%[0-9A-F]{2}|[\p{Cc}\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff])/u;

function spell(special) {
  if (special === '%25') return '%';
  if (special[0] === '%') return `\\x${special.slice(1).toLowerCase()}`;
  const code = special.charCodeAt(0);
  return code < 0x80 ? `\\x${code.toString(16).padStart(2, '0')}` : `\\u${code.toString(16).padStart(4, '0')}`;
}

// For attributes and the title.
export function plain(text = '') {
  return text.split(SPECIAL).map((part, index) => (index % 2 ? spell(part) : part)).join('');
}

// Escapes are marked, so that they differ from a name that merely looks like one.
export function name(text = '') {
  return h('bdi.name', text.split(SPECIAL).map((part, index) => {
    if (index % 2 === 0) return part;
    return part === '%25' ? '%' : h('span.escape', spell(part));
  }));
}

// From what someone typed to the API's form; \xNN stands for that byte.
export function typed(text) {
  return text.replace(/%/g, '%25').replace(/\\x([0-9a-f]{2})/gi, (all, hex) => `%${hex.toUpperCase()}`);
}

// One of the master's sentences, which quotes `gfsfs commands` so. Other backticks may be part of a name.
export function message(text) {
  return plain(sentence(text)).split(/`(gfsfs[^`]*)`/).map((part, index) => (index % 2 ? h('code', part) : part));
}
