// Walks the time entries, creates one and follows its Location. Prints the count and the new notes.
import assert from "node:assert";

const base = process.env.HARVEST_BASE_URL;

async function get(url) {
  assert(url.startsWith(`${base}/`), url);
  return (await fetch(url)).json();
}

const notes = new Set();
for (let url = `${base}/time_entries?per_page=10`; url; ) {
  const page = await get(url);
  page.time_entries.forEach((entry) => notes.add(entry.notes));
  url = page.links.next;
}

const created = await fetch(`${base}/time_entries`, {
  method: "POST",
  headers: { "Content-Type": "application/json" },
  body: JSON.stringify({ hours: 1, notes: "made" }),
});
console.log(`${notes.size} ${(await get(created.headers.get("Location"))).notes}`);
