"""Walks the time entries, creates one and follows its Location. Prints the count and the new notes."""
import json
import os
from urllib.request import Request, urlopen

base = os.environ["HARVEST_BASE_URL"]


def get(url):
    assert url.startswith(base + "/"), url
    with urlopen(url) as answer:
        return json.load(answer)


ids, url = set(), base + "/time_entries?per_page=10"
while url:
    page = get(url)
    ids.update(entry["id"] for entry in page["time_entries"])
    url = page["links"]["next"]

entry = json.dumps({"hours": 1, "notes": "made"}).encode()
with urlopen(Request(base + "/time_entries", entry, {"Content-Type": "application/json"})) as created:
    print(len(ids), get(created.headers["Location"])["notes"])
