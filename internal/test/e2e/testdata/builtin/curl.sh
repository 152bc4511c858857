# Each client here has Harvest's host built in, and no credentials. It walks the time
# entries, creates one and follows its Location. It prints the count and the new notes.
set -e
url='https://api.harvestapp.com/v2/time_entries?per_page=10' count=0
while [ -n "$url" ]; do
  page=$(curl -fsS --compressed "$url")
  count=$((count + $(printf %s "$page" | grep -o '"hours"' | wc -l)))
  url=$(printf %s "$page" | sed -n 's/.*"next":"\([^"]*\)".*/\1/p' | sed 's/\\u0026/\&/g')
done
made=$(curl -fsS -o /dev/null -w '%header{location}' -H 'Content-Type: application/json' -d '{"hours":1,"notes":"made"}' https://api.harvestapp.com/v2/time_entries)
echo "$count" "$(curl -fsS "$made" | sed 's/.*"notes":"\([^"]*\)".*/\1/')"
