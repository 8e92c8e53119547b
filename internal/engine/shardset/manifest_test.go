package shardset

import (
	"encoding/binary"
	"reflect"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

var sampleManifest = Manifest{
	Capacity: 1 << 30, SparePercent: 20, MinWriteShards: 2, HoldsData: true, ReplayFrom: 9,
	Segments: []Segment{
		{shardserver.SegmentID{Epoch: 4, Number: 2}, CheckpointSegment, 500},
		{shardserver.SegmentID{Epoch: 7, Number: 9}, DataSegment, 0},
	},
	Watermark: shardserver.SegmentID{Epoch: 7, Number: 10}, WriteSet: shardserver.Roster{5, 0, 6},
}

func TestAManifestComesBackWholeOrNotAtAll(t *testing.T) {
	encoded := sampleManifest.Encode()
	if got, err := DecodeManifest(encoded, 3); err != nil || !reflect.DeepEqual(got, sampleManifest) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for i := range encoded {
		if _, err := DecodeManifest(encoded[:i], 3); err == nil {
			t.Errorf("the first %d bytes were accepted", i)
		}
		encoded[i] ^= 1
		if _, err := DecodeManifest(encoded, 3); err == nil {
			t.Errorf("a flipped bit in byte %d was accepted", i)
		}
		encoded[i] ^= 1
	}
}

func FuzzManifest(f *testing.F) {
	seed := sampleManifest.Encode()
	f.Add(seed[:len(seed)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := DecodeManifest(binary.LittleEndian.AppendUint32(body[:len(body):len(body)], shardserver.Checksum(body)), 3)
		if err != nil {
			return
		}
		if again, err := DecodeManifest(m.Encode(), 3); err != nil || !reflect.DeepEqual(again, m) || len(m.Segments) > len(body) {
			t.Fatalf("%+v comes back as %+v, %v", m, again, err)
		}
		for _, s := range m.Segments {
			if m.Drops(s) {
				t.Fatalf("%+v drops its own segment %v", m, s.ID)
			}
		}
	})
}

func TestDefaultMinWriteShards(t *testing.T) {
	for _, test := range [][4]int{{6, 4, 1, 5}, {6, 4, 2, 4}, {14, 10, 1, 11}, {3, 2, 1, 2}, {6, 3, 3, 4}, {3, 1, 1, 3}} {
		if got := DefaultMinWriteShards(test[0], test[1], test[2]); got != test[3] {
			t.Errorf("n, k, per domain %v: got %d, want %d", test[:3], got, test[3])
		}
	}
}
