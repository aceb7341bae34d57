// Requests to the service.

const PATIENCE_MS = 120_000;

export class Refused extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token);

// A header holds bytes, and the service compares them with the token's UTF-8.
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

export async function request(path, query = {}, patienceMs = PATIENCE_MS) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  const response = await fetch(`api/v1/${path}?${given}`, {
    headers: hasToken() ? { Authorization: `Bearer ${asBytes(sessionStorage.getItem("token"))}` } : {},
    signal: AbortSignal.timeout(patienceMs),
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw new Refused(response.status, answer.detail ?? response.statusText);
}

export const get = async (...asked) => (await request(...asked)).json();

/** An answer that has `columns`, with those of all its pages. */
export async function getAll(path, query) {
  const pages = [];
  do pages.push(await get(path, { ...query, limit: 100_000, cursor: pages.at(-1)?.next }));
  while (pages.at(-1).next);
  const names = Object.keys(pages[0].columns);
  const columns = names.map((name) => [name, pages.flatMap((page) => page.columns[name])]);
  return { ...pages[0], columns: Object.fromEntries(columns) };
}

/** What the service cannot give is an answer too, which asking again would not change. */
export const orTrouble = (answer) =>
  answer.catch((error) => (error.status === 422 ? { trouble: error.message } : Promise.reject(error)));
