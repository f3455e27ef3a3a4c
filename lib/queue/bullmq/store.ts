import { AsyncLocalStorage } from 'node:async_hooks'
import type { Job as BullJob, Queue, Telemetry } from 'bullmq'
import type { InspectedJob, JobRecord, JobState } from '../../../types/queue'
import { isRefusal, type Backend, type NewJob, type Producer } from './backend'
import { within } from './deadline'
import { QueueUnavailable } from '../jobs/errors'
import { encode, payloadOf, recordOf, toStoredId } from './format'
import { toInspectedJob } from '../jobs/inspection'
import type { Job } from '../jobs/job'
import { addDebounced } from './add-debounced'
import { Line } from './write-batcher'
import type { Origin, Page, Store } from '../jobs/store'

/** So many jobs of one request go in one write, under one deadline. */
const CHUNK_SIZE = 64

const inAnyContext = <Result>(fn: () => Result): Result => fn()

/** The ids that BullMQ gives to the jobs of its scheduler, and to those that another client adds without one. */
const GENERATED_ID = /^(\d+|repeat:[^\0]+:\d+)$/

/** Finds a job by the id under which it is listed, which may be one that BullMQ has generated. */
async function findListed (queue: Queue, id: string): Promise<BullJob | undefined> {
  const job = await queue.getJob(toStoredId(id))
  return job === undefined && GENERATED_ID.test(id) ? queue.getJob(id) : job
}

/** Stores jobs through BullMQ, or says within a deadline that it could not. */
export class BullMqStore implements Store {
  readonly isDurable = true
  readonly #backend: Backend
  readonly #timeout: number
  readonly #telemetry: Telemetry | undefined
  #producer: Producer | undefined
  #line: Line<NewJob> | undefined
  #answeredAt = 0
  #isClosed = false

  constructor (backend: Backend, timeout: number, telemetry: object | undefined) {
    this.#backend = backend
    this.#timeout = timeout
    this.#telemetry = telemetry as Telemetry | undefined
  }

  /** Without this call, it connects when it is first needed. */
  connect (): Producer {
    return (this.#producer ??= this.#backend.openProducer(this.#telemetry, this.#timeout))
  }

  add (job: Job, origin: Origin): Promise<unknown> {
    if (this.#isClosed) return this.#refuse(new Error('the app has closed'))
    const line = this.#line ??= new Line(this.connect().width, (jobs, since) => this.#write(jobs, since))
    const stored = this.#encode(job, origin)
    // The jobs of one key go in order whoever dispatched them, so that the last one wins.
    return job.debounce === undefined ? line.add(origin, stored, CHUNK_SIZE) : line.add(job.debounce.key, stored, 1)
  }

  get (id: string): Promise<JobRecord | undefined> {
    return this.use(async (queue) => {
      // In this order, a job that is seen as completed has its result.
      const state = await queue.getJobState(toStoredId(id))
      const job = await queue.getJob(toStoredId(id))
      return job && recordOf(job, state)
    })
  }

  inspect (id: string): Promise<InspectedJob | undefined> {
    return this.use(async (queue, producer) => {
      const storedId = (await findListed(queue, id))?.id ?? toStoredId(id)
      // The job is read last, so that one that is seen as finished has its result or its failure.
      const [state, dueAt] = await Promise.all([queue.getJobState(storedId), producer.dueTimeOf(queue, storedId)])
      const job = await queue.getJob(storedId)
      if (job === undefined) return undefined

      return toInspectedJob(recordOf(job, state), {
        payload: payloadOf(job.data),
        // A retry by hand clears the reason, and leaves the stacks.
        stack: job.failedReason ? job.stacktrace?.at(-1) : undefined,
        dispatchedAt: job.timestamp,
        dueAt,
        finishedAt: state === 'completed' || state === 'failed' ? job.finishedOn : undefined
      })
    })
  }

  get addThrough (): Store['addThrough'] {
    // A worker connects on its first dispatch, and nothing would close a connection that it opened now.
    if (this.#isClosed && this.#producer === undefined) return () => this.#refuse(new Error('the worker has closed'))
    const producer = this.connect()
    if (producer.addThrough === undefined) return undefined
    return (job, origin, transaction) => producer.addThrough!(this.#encode(job, origin), transaction)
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
      const retried = job.retry('failed', { resetAttemptsMade: true, resetAttemptsStarted: true })
      // BullMQ refuses a job that has not failed.
      return retried.then(() => true, (error) => isRefusal(error) ? false : Promise.reject(error))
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

  /** The time in line counts against the deadline only for as long as the server has answered nobody. */
  use<Result> (fn: (queue: Queue, producer: Producer) => Promise<Result>, since = performance.now()): Promise<Result> {
    if (this.#isClosed) return this.#refuse(new Error('the app has closed'))
    const producer = this.connect()
    const left = Math.ceil(Math.max(since, this.#answeredAt) + this.#timeout - performance.now())
    let hasAsked = false
    const onLate = (): Error => {
      if (hasAsked) producer.reset()
      return new Error(`${this.#backend.name} did not answer within ${this.#timeout} ms`)
    }
    if (left <= 0) return this.#refuse(onLate())

    return within(left, onLate, (isLate, timeLeft) => producer.use((queue) => {
      // Nothing is sent for a request that has had its 503.
      if (isLate()) return Promise.reject(new Error('too late'))
      hasAsked = true
      return fn(queue, producer)
    }, timeLeft)).then((result) => {
      this.#answeredAt = performance.now()
      return result
    }, (cause) => this.#refuse(cause))
  }

  #write (jobs: NewJob[], since: number): Promise<unknown> {
    // A debounced job comes alone.
    const first = jobs[0]!
    const { stamp } = first
    if (stamp !== undefined) return this.use((queue, producer) => addDebounced(queue, producer, first, stamp), since)
    return this.use((queue, producer) => producer.add(queue, jobs), since)
  }

  #encode (job: Job, origin: Origin): NewJob {
    const { name, data, opts, stamp } = encode(job, origin.reqId, this.#backend.keepsJsonAsText)
    // Jobs are sent later, and each one's span belongs to the trace of its own request.
    const inContext = this.#telemetry === undefined ? inAnyContext : AsyncLocalStorage.snapshot()
    return { name, data, opts, stamp, inContext }
  }

  #refuse (cause: Error): Promise<never> {
    return Promise.reject(new QueueUnavailable({ cause: this.#backend.redact(cause) }))
  }
}
