import { AsyncLocalStorage } from 'node:async_hooks'
import type { Queue, Telemetry } from 'bullmq'
import type { JobRecord, JobState } from '../../../types/queue'
import { nextMicrotask, nextTurn } from '../../support/async'
import type { Kept } from '../attempt'
import { QueueUnavailable } from '../errors'
import { encode, toStoredId } from '../format'
import type { Job } from '../job'
import { fromJson } from '../json'
import type { Backend, NewJob, Producer } from '../backends/backend'
import type { Origin, Store } from './store'

/** Larger batches save few system calls, and leave the server idle while the next one fills. */
const BATCH_SIZE = 16

/** A timer that is later than this shows that the event loop was blocked. */
const BLOCKED = 50

/** The time that the server then gets for an answer that we could not have read. */
const GRACE = 500

const states: Record<string, JobState> = { active: 'running', completed: 'completed', failed: 'failed' }

const inAnyContext = <Result>(fn: () => Result): Result => fn()

/** The jobs of one turn of the event loop. They share one write and one deadline. */
interface Batch {
  readonly jobs: NewJob[]
  readonly stored: Promise<unknown>
  flush (): void
}

/** Calls `listener` after `ms` in which an answer could have been read. Returns the undo. */
function onDeadline (ms: number, listener: () => void): () => void {
  const due = performance.now() + ms
  let timer = setTimeout(() => {
    // Timers run before sockets are read, so even an answer that has long been there needs one more turn.
    timer = setTimeout(listener, performance.now() - due > BLOCKED ? Math.min(ms, GRACE) : 1)
  }, ms)
  return () => clearTimeout(timer)
}

/** Stores jobs through BullMQ, or says within a deadline that it could not. */
export class BullMqStore implements Store {
  readonly isDurable = true
  readonly #backend: Backend
  readonly #timeout: number
  readonly #telemetry: Telemetry | undefined
  #producer: Producer | undefined
  #batch: Batch | undefined
  #isClosed = false

  constructor (backend: Backend, timeout: number, telemetry: object | undefined) {
    this.#backend = backend
    this.#timeout = timeout
    this.#telemetry = telemetry as Telemetry | undefined
  }

  /** Without this call, it connects when it is first needed. */
  connect (): Producer {
    return (this.#producer ??= this.#backend.openProducer(this.#telemetry))
  }

  add (job: Job, origin: Origin): Promise<unknown> {
    const batch = this.#batch ??= this.#newBatch()
    const { name, data, opts } = encode(job, origin.reqId, this.#backend.keepsJsonAsText)
    // A batch serves many requests, and each job's span belongs to the trace of its own.
    const inContext = this.#telemetry === undefined ? inAnyContext : AsyncLocalStorage.snapshot()
    // The microtask keeps the jobs of one request together, and so in order.
    if (batch.jobs.push({ name, data, opts, origin, inContext }) === BATCH_SIZE) nextMicrotask().then(batch.flush)
    return batch.stored
  }

  get (id: string): Promise<JobRecord | undefined> {
    return this.#withQueue(async (queue) => {
      // In this order, a job that is seen as completed has its result.
      const stored = await queue.getJobState(toStoredId(id))
      const job = await queue.getJob(toStoredId(id))
      if (job === undefined) return
      const state = states[stored] ?? 'waiting'
      const kept: Kept = state === 'completed' ? Object(job.returnvalue) : {}
      const attempts = job.attemptsMade + Number(state === 'running' && job.attemptsStarted > job.attemptsMade)
      return { id, name: job.name, state, attempts, result: fromJson(kept.json), error: kept.error ?? job.failedReason ?? undefined }
    })
  }

  async close (): Promise<void> {
    this.#isClosed = true
    await this.#producer?.close()
  }

  #newBatch (): Batch {
    const jobs: NewJob[] = []
    let flush!: () => void
    const stored = new Promise((resolve) => {
      flush = () => {
        if (this.#batch?.jobs !== jobs) return
        this.#batch = undefined
        resolve(this.#withQueue((queue) => this.#producer!.add(queue, jobs)))
      }
    })
    nextTurn().then(flush)
    return { jobs, stored, flush }
  }

  #withQueue<Result> (use: (queue: Queue) => Promise<Result>): Promise<Result> {
    return new Promise<Result>((resolve, reject) => {
      const fail = (cause: Error): void => reject(new QueueUnavailable({ cause: this.#backend.redact(cause) }))
      if (this.#isClosed) return fail(new Error('the app has closed'))
      const producer = this.connect()
      let state: 'connecting' | 'asked' | 'too late' = 'connecting'
      const cancelDeadline = onDeadline(this.#timeout, () => {
        fail(new Error(`${this.#backend.name} did not answer within ${this.#timeout} ms`))
        // Commands must not pile up on a frozen connection.
        if (state === 'asked') producer.reset()
        state = 'too late'
      })
      producer.use((queue) => {
        // Nothing is sent for a request that has had its 503.
        if (state === 'too late') return Promise.reject(new Error(state))
        state = 'asked'
        return use(queue)
      }).finally(cancelDeadline).then(resolve, fail)
    })
  }
}
