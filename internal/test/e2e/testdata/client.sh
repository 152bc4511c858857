# Walks the time entries, creates one and follows its Location. Prints the count and the new notes.
set -eu

get() {
  case $1 in "$HARVEST_BASE_URL"/*) curl -fsS --compressed "$1" ;; *) echo "outside the base URL: $1" >&2 && exit 1 ;; esac
}

count=0 url="$HARVEST_BASE_URL/time_entries?per_page=10"
while [ -n "$url" ]; do
  page=$(get "$url")
  count=$((count + $(printf %s "$page" | grep -o '"id":' | wc -l)))
  url=$(printf %s "$page" | sed -n 's/.*"next":"\([^"]*\)".*/\1/p')
done

location=$(curl -fsS -D - -o /dev/null -H 'Content-Type: application/json' -d '{"hours":1,"notes":"made"}' \
  "$HARVEST_BASE_URL/time_entries" | tr -d '\r' | sed -n 's/^Location: //p')
echo "$count $(get "$location" | sed 's/.*"notes":"\([^"]*\)".*/\1/')"
