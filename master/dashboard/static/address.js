// The place that is shown is all in the address, so that Back, a reload and a link lead to it:
// #/PAGE/NAME/NAME?OPTION=VALUE

export function readAddress() {
  const [path, query = ''] = location.hash.split('?');
  const [, page, ...rest] = path.split('/');
  const options = Object.fromEntries(new URLSearchParams(query));
  try {
    return { path, page, rest: rest.filter(Boolean).map(decodeURIComponent), options };
  } catch (error) {
    return { path, page: '', rest: [], options };
  }
}

function addressWith(changes) {
  const { path, options } = readAddress();
  const query = String(new URLSearchParams(Object.entries({ ...options, ...changes }).filter(([, value]) => value !== null)));
  return query ? `${path}?${query}` : path;
}

// A step that Back undoes. An option that is null goes.
export function go(changes) {
  location.hash = addressWith(changes);
}

// The same without a step, for each letter that is typed.
export function remember(changes) {
  history.replaceState(null, '', addressWith(changes));
}
