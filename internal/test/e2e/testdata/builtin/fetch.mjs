const entries = "https://api.harvestapp.com/v2/time_entries";
const get = async (url) => (await fetch(url)).json();

let count = 0;
for (let url = `${entries}?per_page=10`; url; ) {
  const page = await get(url);
  count += page.time_entries.length;
  url = page.links.next;
}

const made = await fetch(entries, { method: "POST", headers: { "Content-Type": "application/json" }, body: '{"hours":1,"notes":"made"}' });
console.log(`${count} ${(await get(made.headers.get("Location"))).notes}`);
