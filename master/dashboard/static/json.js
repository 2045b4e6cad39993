// JSON whose integers are exact. Inode numbers in snapshots and the cookies of listings need up to
// 63 bits, and a Number has 53, so those become BigInts.

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const MARK = '$integer'; // no message has such a field, and names are never keys

function markIfLarge(token) {
  const large = /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
  return large ? `{"${MARK}":"${token}"}` : token;
}

export function parse(text) {
  if (!/[:,[]\s*-?\d{16}/.test(text)) return JSON.parse(text);
  return JSON.parse(text.replace(STRING_OR_NUMBER, markIfLarge),
    (key, value) => (value && value[MARK] ? BigInt(value[MARK]) : value));
}

export function stringify(value) {
  if (typeof value === 'bigint') return String(value);
  if (Array.isArray(value)) return `[${value.map(stringify).join(',')}]`;
  if (typeof value !== 'object') return JSON.stringify(value);
  const fields = Object.entries(value).filter(([, item]) => item !== undefined);
  return `{${fields.map(([key, item]) => `"${key}":${stringify(item)}`).join(',')}}`;
}
