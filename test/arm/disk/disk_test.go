package disk

import (
	"bytes"
	"testing"
)

func blocks(marks string) (data []byte) {
	for _, mark := range []byte(marks) {
		data = append(data, bytes.Repeat([]byte{mark}, BlockSize)...)
	}
	return data
}

func expect(t *testing.T, d *Disk, marks string) {
	t.Helper()
	data := make([]byte, len(marks)*BlockSize)
	if !d.read(data, 0) || !bytes.Equal(data, blocks(marks)) {
		t.Errorf("the disk does not hold the blocks %q", marks)
	}
}

func TestOnlyFlushedWritesAreSafe(t *testing.T) {
	d := New(blocks("...."))
	d.write(blocks("aa"), 0)
	d.flush()
	d.write(blocks("bcd"), BlockSize)
	expect(t, d, "abcd")

	d.Fail()
	asked := 0
	if lost := d.Restore(func() bool { asked++; return asked == 2 }); lost != 2 {
		t.Errorf("%d blocks were lost, want 2", lost)
	}
	expect(t, d, "aac.")
}

func TestNothingIsDoneFromTheFailingRequestOn(t *testing.T) {
	for survives, want := range map[bool]string{true: "a.", false: ".."} {
		d := New(blocks(".."))
		dead := d.FailAt(2)
		if !d.write(blocks("a"), 0) || d.flush() || d.write(blocks("b"), BlockSize) {
			t.Fatal("want only the first request answered")
		}
		<-dead
		d.Restore(func() bool { return survives })
		expect(t, d, want)
	}
}
