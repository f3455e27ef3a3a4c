import { describeFailure, memberOf, toReportedError } from '../jobs/failure'

/** BullMQ takes an error with this message for a rate limit, and puts the job back without counting the attempt. */
const RATE_LIMIT_MESSAGE = 'bullmq:rateLimitExceeded'

/**
 * What BullMQ gets in the place of whatever made an attempt fail.
 * BullMQ takes orders from an error's class, name and message, so it never sees a value that a handler has thrown.
 */
export class FailedAttempt extends Error {
  /** For the log and `onError`. */
  readonly reported: Error
  /** The attempt's number. It is missing if the job failed without its handler being called. */
  readonly attempt: number | undefined
  /** Whether the job is not to be tried again. */
  readonly isLast: boolean
  /** OpenTelemetry records this as the exception's type. */
  readonly code: string | undefined

  constructor (thrown: unknown, { attempt, isLast }: { attempt?: number, isLast: boolean }) {
    const { reason, stack } = describeFailure(thrown)
    super(reason === RATE_LIMIT_MESSAGE ? `The job threw ${reason}` : reason)
    // By this name, BullMQ fails a job without further attempts.
    this.name = isLast ? 'UnrecoverableError' : 'Error'
    this.stack = stack
    this.reported = toReportedError(thrown)
    this.attempt = attempt
    this.isLast = isLast
    const types = [memberOf(thrown, 'code'), memberOf(thrown, 'name')]
    this.code = types.find((type) => typeof type === 'string')
  }
}
