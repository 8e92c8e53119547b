package image

import (
	"fmt"
	"regexp"
	"strings"
)

// sector is how much of each end of an input shows whether it is packed.
const sector = 512

// A packing is a kind of file whose bytes are not those of the disk inside it.
type packing struct {
	name string
	// The signature is at this offset in the first sector, or starts the last one.
	signature string
	offset    int
	trailing  bool
	// prefix starts the sector too, for a kind whose signature has a field in the middle.
	prefix string
	// filter unpacks standard input to standard output. A kind that has none has
	// a command, in which IN stands for the input and OUT for the raw image.
	filter, command string
}

func virtualDisk(name, driver, signature string) packing {
	return packing{name: "a " + name + " image", signature: signature, command: "qemu-img convert -f " + driver + " -O raw IN OUT"}
}

func compressed(name, filter, signature string) packing {
	return packing{name: "compressed with " + name, signature: signature, filter: filter}
}

func (p packing) at(offset int) packing {
	p.offset = offset
	return p
}

func (p packing) after(prefix string) packing {
	p.prefix = prefix
	return p
}

func (p packing) atEnd() packing {
	p.trailing = true
	return p
}

// packings leaves out what is used as a disk just as it is, such as ISO 9660, LUKS and SquashFS.
// The first that matches counts.
var packings = []packing{
	virtualDisk("qcow", "qcow", "QFI\xfb\x00\x00\x00\x01"),
	virtualDisk("qcow2", "qcow2", "QFI\xfb"),
	virtualDisk("QED", "qed", "QED\x00"),
	virtualDisk("VMDK", "vmdk", "KDMV"),
	virtualDisk("VMDK", "vmdk", "COWD"),
	virtualDisk("VMDK", "vmdk", "# Disk DescriptorFile"),
	virtualDisk("VMDK", "vmdk", "\xef\xbb\xbf# Disk DescriptorFile"),
	virtualDisk("VHDX", "vhdx", "vhdxfile"),
	virtualDisk("VHD", "vpc", "conectix"),
	virtualDisk("VDI", "vdi", "\x7f\x10\xda\xbe").at(64),
	virtualDisk("Parallels", "parallels", "WithoutFreeSpace"),
	virtualDisk("Parallels", "parallels", "WithouFreSpacExt"),
	virtualDisk("VHD", "vpc", "conectix").atEnd(),
	virtualDisk("DMG", "dmg", "koly\x00\x00\x00\x04").atEnd(),
	{name: "an Android sparse image", signature: "\x3a\xff\x26\xed", command: "simg2img IN OUT"},

	compressed("gzip", "gzip -dc", "\x1f\x8b\x08"),
	compressed("compress", "gzip -dc", "\x1f\x9d\x90"),
	compressed("xz", "xz -dc", "\xfd7zXZ\x00"),
	compressed("lzma", "xz -dc", "\xff\xff\xff\xff\xff\xff\xff\xff\x00").at(5).after("\x5d\x00\x00"),
	compressed("zstd", "zstd -dc", "\x28\xb5\x2f\xfd"),
	compressed("zstd", "zstd -dc", "\x50\x2a\x4d\x18"), // pzstd starts with a frame to skip
	compressed("bzip2", "bzip2 -dc", "1AY&SY").at(4).after("BZh"),
	compressed("lz4", "lz4 -dc", "\x04\x22\x4d\x18"),
	compressed("lz4", "lz4 -dc", "\x02\x21\x4c\x18"),
	compressed("lzip", "lzip -dc", "LZIP\x01"),
	compressed("lzop", "lzop -dc", "\x89LZO\x00\r\n\x1a\n"),

	{name: "a zip archive", signature: "PK\x03\x04", command: "unzip IN"},
	{name: "a tar or OVA archive", signature: "ustar", offset: 257, command: "tar -xf IN"},
	{name: "a 7z archive", signature: "7z\xbc\xaf\x27\x1c", command: "7z x IN"},
	{name: "a RAR archive", signature: "Rar!\x1a\x07", command: "unrar x IN"},
	{name: "a Proxmox VMA archive", signature: "VMA\x00", command: "vma extract IN extracted"},
}

// recognize looks at an input's first and last sectors. Either may be short or missing.
func recognize(first, last []byte) (packing, bool) {
	for _, p := range packings {
		sample := string(first)
		if p.trailing {
			sample = string(last)
		}
		if strings.HasPrefix(sample, p.prefix) && strings.HasPrefix(sample[min(p.offset, len(sample)):], p.signature) {
			return p, true
		}
	}
	return packing{}, false
}

// refusal says how to unpack the input. Its path is empty if it cannot be read a second time.
func (p packing) refusal(path string) error {
	subject, in, out, first := path, shellWord(path), shellWord(path+".raw"), ""
	if path == "" {
		subject, in, out, first = "the input", "FILE", "FILE.raw", "save it as FILE, "
	}
	remedy := fmt.Sprintf("%srun `%s`", first, strings.NewReplacer("IN", in, "OUT", out).Replace(p.command))
	switch {
	case p.filter != "" && path == "":
		remedy = fmt.Sprintf("pipe it through `%s`", p.filter)
	case p.filter != "":
		remedy = fmt.Sprintf("run `%s <%s >%s`", p.filter, in, out)
	}
	return fmt.Errorf("%s is %s, not a raw disk: %s and import the result, or give --raw to store it as it is", subject, p.name, remedy)
}

var plainWord = regexp.MustCompile(`^[\w./+-]+$`)

// shellWord writes a path so that neither a shell nor a program takes it for anything else.
func shellWord(path string) string {
	// tar and qemu-img read what precedes a colon as a host or a protocol.
	if !strings.HasPrefix(path, "/") && (strings.HasPrefix(path, "-") || strings.Contains(path, ":")) {
		path = "./" + path
	}
	if plainWord.MatchString(path) {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}
