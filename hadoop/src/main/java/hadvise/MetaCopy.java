package hadvise;

import java.io.FileInputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;
import java.nio.channels.WritableByteChannel;
import java.nio.charset.StandardCharsets;
import java.util.zip.CRC32;
import org.apache.hadoop.io.IOUtils;

/**
 * Reads a block's meta file from the end of its partial copy, so that a hit needs no hard disk.
 *
 * <p>A client that got a corrupt checksum would report the replica, just as for corrupt data. So
 * each frame is verified first, and the original takes over at the first mismatch. The format is
 * described in the daemon's worker/ssd/partial.py.
 */
final class MetaCopy extends CopyChannel {
  private static final int FRAME_BYTES = 4096;
  private static final int PAYLOAD_BYTES = FRAME_BYTES - Integer.BYTES;

  private final FileChannel copy;
  private final long framesAt;
  private final FileInputStream original;
  private final CheckedChannel.Replica replica;
  private final CopyLocator copies;
  private final ByteBuffer frame = ByteBuffer.allocate(FRAME_BYTES);
  private long frameNumber = -1;
  private boolean failed;

  /** It closes both files. */
  MetaCopy(FileChannel copy, long blockLength, FileInputStream original,
      CheckedChannel.Replica replica, CopyLocator copies) throws IOException {
    super(original.getChannel().size());
    this.copy = copy;
    this.original = original;
    this.replica = replica;
    this.copies = copies;
    framesAt = (blockLength + FRAME_BYTES - 1) / FRAME_BYTES * FRAME_BYTES;
  }

  @Override
  public synchronized int read(ByteBuffer into, long at) throws IOException {
    if (at >= size()) {
      return -1;
    }
    if (!holds(at / PAYLOAD_BYTES)) {
      return original.getChannel().read(into, at);
    }
    int offset = (int) (at % PAYLOAD_BYTES);
    int count = (int) Math.min(Math.min(into.remaining(), PAYLOAD_BYTES - offset), size() - at);
    into.put(frame.array(), offset, count);
    return count;
  }

  private boolean holds(long number) {
    if (failed || number == frameNumber) {
      return !failed;
    }
    copies.enter();
    try {
      ChecksumVerifier.fill(frame, copy, framesAt + number * FRAME_BYTES, FRAME_BYTES);
      CRC32 crc = new CRC32();
      crc.update((replica.name() + " " + number).getBytes(StandardCharsets.US_ASCII));
      crc.update(frame.array(), 0, PAYLOAD_BYTES);
      if ((int) crc.getValue() != frame.getInt(PAYLOAD_BYTES)) {
        throw new IOException("frame " + number + " of its checksums is corrupt");
      }
      frameNumber = number;
    } catch (IOException fault) {
      failed = true;
      if (!Thread.currentThread().isInterrupted()) {
        replica.failed(fault);
      }
    } finally {
      copies.leave();
    }
    return !failed;
  }

  @Override
  public long transferTo(long at, long count, WritableByteChannel target) throws IOException {
    return original.getChannel().transferTo(at, count, target);
  }

  @Override
  protected void implCloseChannel() {
    IOUtils.closeStream(copy);
    IOUtils.closeStream(original);
  }
}
