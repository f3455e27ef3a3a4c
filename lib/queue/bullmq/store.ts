import { AsyncLocalStorage } from 'node:async_hooks'
import type { Job as BullJob, Queue, Telemetry } from 'bullmq'
import type { InspectedJob, JobRecord, JobState } from '../../../types/queue'
import { QueueUnavailable } from '../jobs/errors'
import { toInspectedJob } from '../jobs/inspection'
import type { Job } from '../jobs/job'
import type { Origin, Page, Store } from '../jobs/store'
import { addDebounced } from './add-debounced'
import { isJobStateError, type Backend } from './backend'
import { within, type TimeLeft } from './deadline'
import { encode, payloadOf, toStoredId } from './format'
import type { NewJob, Producer } from './producer'
import { recordOf } from './record'
import { WriteBatcher } from './write-batcher'

/** Up to this many jobs of one request go in one write, under one deadline. */
const MAX_BATCH_SIZE = 64

/** Something to do on the server. It may take several commands. */
type Operation<Result> = (queue: Queue, producer: Producer) => Promise<Result>

/** The ids that BullMQ gives to the jobs of its scheduler, and to those that another client adds without one. */
const GENERATED_ID = /^(\d+|repeat:[^\0]+:\d+)$/

/** Finds a job by the id under which it is listed, which may be one that BullMQ has generated. */
async function findListed (queue: Queue, id: string): Promise<BullJob | undefined> {
  const job = await queue.getJob(toStoredId(id))
  return job === undefined && GENERATED_ID.test(id) ? queue.getJob(id) : job
}

function inPresentContext<Result> (fn: () => Result): Result {
  return fn()
}

/** Keeps jobs in Redis or PostgreSQL. A call that fails, or outlasts `enqueueTimeout`, rejects with a 503. */
export class BullMqStore implements Store {
  readonly isDurable = true
  readonly #backend: Backend
  readonly #enqueueTimeout: number
  readonly #telemetry: Telemetry | undefined
  #producer: Producer | undefined
  #batcher: WriteBatcher<NewJob> | undefined
  #lastAnswerAt = 0
  #isClosed = false

  constructor (backend: Backend, enqueueTimeout: number, telemetry: object | undefined) {
    this.#backend = backend
    this.#enqueueTimeout = enqueueTimeout
    this.#telemetry = telemetry as Telemetry | undefined
  }

  /** Without this call, the store connects when it is first used. */
  connect (): Producer {
    this.#producer ??= this.#backend.openProducer(this.#telemetry, this.#enqueueTimeout)
    return this.#producer
  }

  add (job: Job, origin: Origin): Promise<unknown> {
    if (this.#isClosed) return this.#rejectAsUnavailable(new Error('the app has closed'))
    this.#batcher ??= new WriteBatcher(this.connect().concurrency, (jobs, readyAt) => this.#write(jobs, readyAt))

    const newJob = this.#encode(job, origin)
    if (job.debounce === undefined) return this.#batcher.add(origin, newJob, MAX_BATCH_SIZE)
    // The jobs of one key go one by one and in order, whoever dispatched them, so that the last one wins.
    return this.#batcher.add(job.debounce.key, newJob, 1)
  }

  get (id: string): Promise<JobRecord | undefined> {
    return this.use(async (queue) => {
      // The job is read last, so that one that is seen as completed has its result.
      const state = await queue.getJobState(toStoredId(id))
      const job = await queue.getJob(toStoredId(id))
      return job && recordOf(job, state)
    })
  }

  inspect (id: string): Promise<InspectedJob | undefined> {
    return this.use(async (queue, producer) => {
      const listed = await findListed(queue, id)
      const storedId = listed?.id ?? toStoredId(id)
      // The job is read last, so that one that is seen as finished has its result or its failure.
      const [state, dueAt] = await Promise.all([queue.getJobState(storedId), producer.dueTimeOf(queue, storedId)])
      const job = await queue.getJob(storedId)
      if (job === undefined) return undefined

      const isFinished = state === 'completed' || state === 'failed'
      return toInspectedJob(recordOf(job, state), {
        payload: payloadOf(job.data),
        // A retry by hand clears the reason, and leaves the stacks.
        stack: job.failedReason ? job.stacktrace?.at(-1) : undefined,
        dispatchedAt: job.timestamp,
        dueAt,
        finishedAt: isFinished ? job.finishedOn : undefined
      })
    })
  }

  get addInTransaction (): Store['addInTransaction'] {
    // A worker connects on its first dispatch, and nothing would close a connection that it opened now.
    const hasClosedUnconnected = this.#isClosed && this.#producer === undefined
    if (hasClosedUnconnected) return () => this.#rejectAsUnavailable(new Error('the worker has closed'))

    const producer = this.connect()
    if (producer.addInTransaction === undefined) return undefined
    return (job, origin, transaction) => producer.addInTransaction!(this.#encode(job, origin), transaction)
  }

  count (): Promise<Record<JobState, number>> {
    return this.use(async (queue) => {
      const counts = await queue.getJobCounts('active', 'completed', 'failed', 'wait', 'prioritized', 'delayed')
      const { active, completed, failed, ...kindsOfWaiting } = counts
      const waiting = Object.values(kindsOfWaiting).reduce((sum, count) => sum + count)
      return { waiting, running: active!, completed: completed!, failed: failed! }
    })
  }

  list (page: Page): Promise<JobRecord[]> {
    return this.use((queue, producer) => producer.list(queue, page))
  }

  retry (id: string): Promise<boolean> {
    return this.use(async (queue) => {
      const job = await findListed(queue, id)
      if (job === undefined) return false
      try {
        await job.retry('failed', { resetAttemptsMade: true, resetAttemptsStarted: true })
        return true
      } catch (error) {
        // BullMQ refuses a job that has not failed.
        if (isJobStateError(error)) return false
        throw error
      }
    })
  }

  cancel (id: string): Promise<boolean> {
    return this.use((queue, producer) => producer.cancel(queue, toStoredId(id)))
  }

  remove (id: string): Promise<boolean> {
    return this.use(async (queue, producer) => {
      const job = await findListed(queue, id)
      return job !== undefined && producer.remove(queue, job.id!)
    })
  }

  async close (): Promise<void> {
    this.#isClosed = true
    this.#backend.close()
    await this.#producer?.close()
  }

  /** Runs an operation within `enqueueTimeout`. `readyAt` is when it began to wait, if that was before this call. */
  use<Result> (operation: Operation<Result>, readyAt = performance.now()): Promise<Result> {
    if (this.#isClosed) return this.#rejectAsUnavailable(new Error('the app has closed'))
    const producer = this.connect()

    // Waiting behind other writes counts against the deadline only while the server answers nobody.
    const deadline = Math.max(readyAt, this.#lastAnswerAt) + this.#enqueueTimeout
    const ms = Math.ceil(deadline - performance.now())
    if (ms <= 0) return this.#rejectAsUnavailable(this.#timeoutError())

    return this.#runWithin(ms, producer, operation).then((result) => {
      this.#lastAnswerAt = performance.now()
      return result
    }, (cause) => this.#rejectAsUnavailable(cause))
  }

  #runWithin<Result> (ms: number, producer: Producer, operation: Operation<Result>): Promise<Result> {
    let wasSent = false

    function send (queue: Queue, timeLeft: TimeLeft): Promise<Result> {
      // Nothing is sent for a request that has had its 503.
      if (timeLeft() === 0) return Promise.reject(new Error('too late'))
      wasSent = true
      return operation(queue, producer)
    }

    const onLate = (): Error => {
      if (wasSent) producer.onTimeout()
      return this.#timeoutError()
    }

    return within(ms, onLate, (timeLeft) => producer.use((queue) => send(queue, timeLeft), timeLeft))
  }

  #timeoutError (): Error {
    return new Error(`${this.#backend.name} did not answer within ${this.#enqueueTimeout} ms`)
  }

  #write (jobs: NewJob[], readyAt: number): Promise<unknown> {
    // A debounced job is alone in its batch.
    const first = jobs[0]!
    const { stamp } = first
    if (stamp === undefined) return this.use((queue, producer) => producer.add(queue, jobs), readyAt)
    return this.use((queue, producer) => addDebounced(queue, producer, first, stamp), readyAt)
  }

  #encode (job: Job, origin: Origin): NewJob {
    const { name, data, opts, stamp } = encode(job, origin.reqId, this.#backend.payloadForm)
    // Jobs are sent later, and each one's span belongs to the trace of its own request.
    const inContext = this.#telemetry === undefined ? inPresentContext : AsyncLocalStorage.snapshot()
    return { name, data, opts, stamp, inContext }
  }

  #rejectAsUnavailable (cause: Error): Promise<never> {
    return Promise.reject(new QueueUnavailable({ cause: this.#backend.redact(cause) }))
  }
}
