/**
 * How long the queue waits for its server, in milliseconds. These are no options.
 * Each is read when it is needed, so that a test can lower it instead of waiting it out.
 */
export const limits = {
  /** The time between two checks of a worker's connections. */
  checkInterval: 5_000,
  /** The pause after a failure to connect, to wait for a job, to fetch one or to record one. */
  retryDelay: 1_000,
  /** How long the server may take to answer a check or a new connection. */
  answerTimeout: 10_000
}
