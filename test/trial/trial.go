// Package trial makes whatever imports it a program of a later release: one that knows a feature more.
package trial

import "github.com/ecvolume/ecvolume/internal/base/feature"

// Feature changes nothing that is stored. It has the last bit, which no real feature is given.
var Feature = feature.Define(31, "trial")
