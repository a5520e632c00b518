package session

import (
	"bytes"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// A compressor appends text to b in compressed form. Each result can be decompressed alone.
type compressor func(b, text []byte) []byte

// newCompressor returns the compressor that the compression setting names, or nil for none. Both use their fastest
// level, which needs the least memory. A batch repeats itself from one sample to the next, so that level is enough.
func newCompressor(name string) compressor {
	switch name {
	case "gzip":
		writer, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // the level is valid
		return func(b, text []byte) []byte {
			out := bytes.NewBuffer(b)
			writer.Reset(out)
			_, _ = writer.Write(text) // a Buffer never fails
			_ = writer.Close()
			return out.Bytes()
		}
	case "zstd":
		encoder, _ := zstd.NewWriter(nil, // the options are valid
			zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(32<<10),
			zstd.WithEncoderConcurrency(1), zstd.WithLowerEncoderMem(true))
		return func(b, text []byte) []byte { return encoder.EncodeAll(text, b) }
	default:
		return nil
	}
}

// compressionRoom returns how many bytes of a payload limit to leave free. They are for the header or property that
// names the compression, and for the few bytes in each block by which a text grows if it cannot be compressed.
func compressionRoom(limit int) int { return 128 + limit/1024 }
