package hadvise;

import java.io.FileInputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.channels.ClosedChannelException;
import java.nio.channels.FileChannel;
import java.nio.channels.WritableByteChannel;
import org.apache.hadoop.fs.ChecksumException;
import org.apache.hadoop.io.IOUtils;

/**
 * Reads a copy, and passes on only bytes that have just matched their checksums. At the first
 * mismatch it switches to the original. A client that saw corrupt bytes would report the replica,
 * and the NameNode would delete the good original.
 *
 * <p>A partial copy has holes, which read as zeros and so fail the same check. It needs no map.
 */
final class CheckedChannel extends CopyChannel {
  /** The original replica, as one request sees it. */
  interface Replica {
    String name();

    FileInputStream openMeta() throws IOException;

    /** For the rest of the request, from `at` on. */
    FileInputStream openOriginal(long at) throws IOException;

    void failed(IOException why);

    /** The copy has served its first bytes. */
    void hit();

    /** It follows a hit, and the copy will serve no more. */
    void served(long bytes);
  }

  private final FileChannel copy;
  private final boolean hasHoles;
  private final Replica replica;
  private final CopyLocator copies;
  private final ChecksumVerifier verifier;
  private FileInputStream original;
  private long servedBytes;
  private boolean isServing;

  /** It closes `copy` and `meta`, also if it throws. */
  CheckedChannel(FileChannel copy, long length, boolean hasHoles, FileChannel meta,
      Replica replica, CopyLocator copies) throws IOException {
    super(length);
    this.copy = copy;
    this.hasHoles = hasHoles;
    this.replica = replica;
    this.copies = copies;
    try {
      verifier = new ChecksumVerifier(copy, length, meta);
    } catch (IOException | RuntimeException unusable) {
      IOUtils.closeStream(copy);
      IOUtils.closeStream(meta);
      throw unusable;
    }
  }

  /** Null once the original has taken over. */
  private ByteBuffer checked(long at, long wanted) throws IOException {
    if (!isOpen()) {
      throw new ClosedChannelException();
    }
    if (original != null) {
      return null;
    }
    IOException fault;
    copies.enter();
    try {
      ByteBuffer good = verifier.checked(at, wanted);
      if (!isServing) {
        isServing = true;
        replica.hit();
      }
      return good;
    } catch (IOException | RuntimeException thrown) {
      fault = thrown instanceof IOException ? (IOException) thrown : new IOException(thrown);
    } finally {
      copies.leave();
    }
    if (Thread.currentThread().isInterrupted()) {
      throw fault;
    }
    endServing();
    if (!(hasHoles && fault instanceof ChecksumException && verifier.hasReadZeros())) {
      replica.failed(fault);
    }
    original = replica.openOriginal(at);
    return null;
  }

  private void endServing() {
    if (isServing) {
      isServing = false;
      replica.served(servedBytes);
    }
  }

  @Override
  public synchronized long transferTo(long at, long count, WritableByteChannel target)
      throws IOException {
    if (at >= size() || count == 0) {
      return 0;
    }
    ByteBuffer good = checked(at, count);
    if (good != null) {
      // Not by sendfile, whose pages could be reclaimed and read back wrong after the check.
      int sent = target.write(good);
      servedBytes += sent;
      return sent;
    }
    return original.getChannel().transferTo(at, count, target);
  }

  @Override
  public synchronized int read(ByteBuffer into, long at) throws IOException {
    if (at >= size() || !into.hasRemaining()) {
      return at >= size() ? -1 : 0;
    }
    ByteBuffer good = checked(at, into.remaining());
    if (good == null) {
      return original.getChannel().read(into, at);
    }
    int count = good.remaining();
    into.put(good);
    servedBytes += count;
    return count;
  }

  @Override
  protected synchronized void implCloseChannel() {
    verifier.close();
    IOUtils.closeStream(copy);
    IOUtils.closeStream(original);
    endServing();
  }
}
