import json
from urllib.request import Request, urlopen

ENTRIES = "https://api.harvestapp.com/v2/time_entries"

count, url = 0, ENTRIES + "?per_page=10"
while url:
    page = json.load(urlopen(url))
    count, url = count + len(page["time_entries"]), page["links"]["next"]

made = urlopen(Request(ENTRIES, b'{"hours":1,"notes":"made"}', {"Content-Type": "application/json"}))
print(count, json.load(urlopen(made.headers["Location"]))["notes"])
