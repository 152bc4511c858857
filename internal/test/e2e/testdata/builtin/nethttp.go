package main

import (
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"strings"
)

const entries = "https://api.harvestapp.com/v2/time_entries"

type page struct {
	Entries []struct{} `json:"time_entries"`
	Links   struct{ Next string }
	Notes   string
}

func get(url string) (p page) {
	res, err := http.Get(url)
	if err != nil {
		log.Fatal(err)
	}
	defer res.Body.Close()
	if err := json.NewDecoder(res.Body).Decode(&p); err != nil {
		log.Fatal(err)
	}
	return p
}

func main() {
	count := 0
	for url := entries + "?per_page=10"; url != ""; {
		p := get(url)
		count, url = count+len(p.Entries), p.Links.Next
	}
	made, err := http.Post(entries, "application/json", strings.NewReader(`{"hours":1,"notes":"made"}`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(count, get(made.Header.Get("Location")).Notes)
}
