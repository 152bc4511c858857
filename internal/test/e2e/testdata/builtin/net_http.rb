require "json"
require "net/http"

ENTRIES = "https://api.harvestapp.com/v2/time_entries"

def get(url) = JSON.parse(Net::HTTP.get(URI(url)))

count, url = 0, "#{ENTRIES}?per_page=10"
while url
  page = get(url)
  count, url = count + page["time_entries"].size, page["links"]["next"]
end

made = Net::HTTP.post(URI(ENTRIES), '{"hours":1,"notes":"made"}', "Content-Type" => "application/json")
puts "#{count} #{get(made["Location"])["notes"]}"
