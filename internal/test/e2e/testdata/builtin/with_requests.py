"""Refreshes by itself and lists its accounts first, as tap-harvest does."""
import requests

ENTRIES = "https://api.harvestapp.com/v2/time_entries"

session = requests.Session()
session.hooks["response"].append(lambda answer, **_: answer.raise_for_status())
tokens = session.post(
    "https://id.getharvest.com/api/v2/oauth2/token",
    data={"client_id": "any", "client_secret": "any", "refresh_token": "user:alice", "grant_type": "refresh_token"},
).json()
assert tokens["expires_in"] > 0 and tokens["refresh_token"] == "user:alice", tokens
session.headers["Authorization"] = "Bearer " + tokens["access_token"]
accounts = session.get("https://id.getharvest.com/api/v2/accounts").json()["accounts"]
session.headers["Harvest-Account-Id"] = str(accounts[0]["id"])

count, url = 0, ENTRIES + "?per_page=10"
while url:
    page = session.get(url).json()
    count, url = count + len(page["time_entries"]), page["links"]["next"]

made = session.post(ENTRIES, json={"hours": 1, "notes": "made"})
print(count, session.get(made.headers["Location"]).json()["notes"])
