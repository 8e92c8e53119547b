package engine

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
)

// Config is what may change while an engine runs. The engine follows it in a file.
type Config struct {
	// Shards holds the addresses by index; "" is a shard that has none now.
	Shards []string `json:"shards"`
	// Capacity is what the shards have room for. The engine grows the volume to it.
	Capacity int64           `json:"capacity"`
	Limits   blockdev.Limits `json:"limits,omitzero"`
	// TrimInterval is passed on to the node plugin.
	TrimInterval time.Duration `json:"trimInterval,omitempty"`
}

// String is the form that the engine reads.
func (c Config) String() string {
	text, _ := json.Marshal(c) // strings and integers always encode
	return string(text)
}

func readConfig(path string) (Config, error) {
	var config Config
	text, err := os.ReadFile(path)
	if err != nil {
		return config, err
	}
	if err := json.Unmarshal(text, &config); err != nil {
		return config, fmt.Errorf("read %s: %w", path, err)
	}
	return config, nil
}
