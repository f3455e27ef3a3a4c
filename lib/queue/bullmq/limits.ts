/**
 * How long the queue waits for its server, in milliseconds. Users cannot set these.
 * Each is read when it is needed, so that a test can lower it instead of waiting it out.
 */
export const limits = {
  /** The time between two checks of a worker's connections. */
  checkInterval: 5_000,
  /** The pause after a failure to connect, to wait for a job, to fetch one or to record one. */
  retryDelay: 1_000,
  /** How long the server may take to answer a check or a new connection. */
  answerTimeout: 10_000,
  /** How long PostgreSQL may run one of a worker's statements. */
  statementTimeout: 5_000,
  /** How long PostgreSQL keeps the open transaction of a client that has gone silent. */
  silentClientTimeout: 10_000,
  /**
   * How often a debounced job that waits for its turn looks by itself whether that has come.
   * The worker that ends the earlier run wakes it sooner, unless that worker dies or is of an earlier release.
   */
  turnCheckInterval: 5_000,
  /** How long a closing worker waits to put a job back, to record results, and to disconnect. */
  flushTimeout: 500,
  /** How often a lasting fault is logged again. */
  reminderInterval: 300_000,
  /** How long a server has to be back for its next error to be logged as a new outage. */
  recoveryTime: 5_000
}
