package hadvise;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;

/** Stands in for a file of a fixed length. It has a position of its own, so it can switch files. */
abstract class CopyChannel extends ReadOnlyChannel {
  private final long length;
  private long position;

  CopyChannel(long length) {
    this.length = length;
  }

  @Override
  public final synchronized int read(ByteBuffer into) throws IOException {
    int count = read(into, position);
    position += Math.max(0, count);
    return count;
  }

  @Override
  public final synchronized long position() {
    return position;
  }

  @Override
  public final synchronized FileChannel position(long at) {
    position = at;
    return this;
  }

  @Override
  public final long size() {
    return length;
  }
}
