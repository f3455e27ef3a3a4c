import type { Socket } from 'node:net'
import type { Client, ClientConfig, Connection as Protocol, QueryResult } from 'pg'
import { noop } from '../../support/async'
import { within, type TimeLeft } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import { beginWithSettings, sessionSettings, transactionSettings } from './settings'

/** The server gives up this many milliseconds before the caller, so that its answer can still arrive. */
const HEAD_START = 50

export interface Statement {
  readonly text: string
  readonly values?: readonly unknown[] | undefined
}

export type Query = (text: string, values?: readonly unknown[]) => Promise<Pick<QueryResult, 'rows' | 'rowCount'>>

/** A connection that runs statements under the queue's own settings, with or without a pooler. */
export interface QueueClient extends Client {
  readonly socket: Socket
  /** A pooler may give each transaction another server connection, so neither a setting nor a LISTEN lasts. */
  readonly isBehindPooler: boolean
  readonly isInTransaction: boolean
  /** Runs a statement that the server cancels after `limits.statementTimeout`. */
  run (statement: Statement): Promise<QueryResult>
  /** Runs a statement that the server cancels just before the caller's deadline. */
  runBefore (timeLeft: TimeLeft, statement: Statement): Promise<QueryResult>
}

type QueueClientClass = new (config: ClientConfig, socket: Socket) => QueueClient

/** The class is made in a function, because pg is loaded only for a `connection` that needs it. */
export function defineQueueClient (pg: typeof import('pg')): QueueClientClass {
  return class extends pg.Client implements QueueClient {
    readonly socket: Socket
    isBehindPooler = true
    isInTransaction = false
    /** pg sets this to the process id with which the server has greeted it. Its types leave it out. */
    declare processID: number
    /** pg would take this from `pg.defaults`, and no option can switch it off. */
    binary = false

    constructor (config: ClientConfig, socket: Socket) {
      super({ ...config, stream: () => socket })
      this.socket = socket
      // A client that loses its connection while it is checked out has no other listener, and would end the process.
      this.on('error', noop)
    }

    /** Only pg's pool calls this, and always with a callback. Its time limit for connecting covers the settings too. */
    override connect (callback?: (...outcome: any[]) => void): any {
      this.#connectWithSettings().then(() => callback!(), (error) => {
        // The pool only forgets a client that has failed, while the server may be waiting for the rest of a handshake.
        this.socket.destroy()
        callback!(error)
      })
    }

    run (statement: Statement): Promise<QueryResult> {
      // A direct connection has had the settings since it was opened.
      if (!this.isBehindPooler) return this.query(statement.text, statement.values as unknown[])
      return this.#runAfter(transactionSettings(limits.statementTimeout), statement)
    }

    async runBefore (timeLeft: TimeLeft, statement: Statement): Promise<QueryResult> {
      if (!this.isBehindPooler) {
        const setTimeLimit = `SELECT set_config('statement_timeout', '${serverTimeoutFor(timeLeft)}', true)`
        return this.#runAfter([setTimeLimit], statement)
      }

      // A busy pooler keeps a statement waiting, and would send it on long after its caller has given up.
      // So an empty transaction, which locks nothing, first waits for a server connection and reserves it.
      this.isInTransaction = true
      await this.query(beginWithSettings(limits.statementTimeout))
      const settings = transactionSettings(serverTimeoutFor(timeLeft))
      this.isInTransaction = false
      return this.#runAfter(['COMMIT', ...settings], statement)
    }

    async #connectWithSettings (): Promise<void> {
      await super.connect()
      const { rowCount } = await this.query(sessionSettings(this.processID))
      this.isBehindPooler = rowCount === 0
    }

    /**
     * Sends the preamble and the statement in one write. The server runs them as one transaction and commits that
     * by itself, so a client that vanishes or gives up leaves no lock behind.
     */
    async #runAfter (preamble: string[], { text, values = [] }: Statement): Promise<QueryResult> {
      const sending = values.length === 0
        ? this.query([...preamble, text].join('; '))
        : this.#pipeline(preamble, text, [...values])
      // For several statements pg gives a list of results, which its types do not say.
      const results = [await sending].flat()
      return results.at(-1)!
    }

    /** Several statements cannot share one text if there are values, so this uses pg's interface for custom queries. */
    #pipeline (preamble: string[], text: string, values: unknown[]): Promise<QueryResult> {
      return new Promise((resolve, reject) => {
        const query = new pg.Query(text, values, (error, result) => {
          if (error) reject(error)
          else resolve(result)
        })
        const submitStatement = query.submit.bind(query)
        query.submit = (protocol) => {
          protocol.stream.cork()
          for (const step of preamble) writeWithoutSync(protocol, step)
          submitStatement(protocol)
          protocol.stream.uncork()
        }
        this.query(query)
      })
    }
  }
}

/** The server commits only at the message Sync, which pg sends after the statement itself. */
function writeWithoutSync (protocol: Protocol, text: string): void {
  const hasMore = true
  protocol.parse({ name: '', text, types: [] }, hasMore)
  protocol.bind({}, hasMore)
  protocol.describe({ type: 'P' }, hasMore)
  protocol.execute({}, hasMore)
}

/** Throws if the deadline has passed, so that nothing is sent for a request that has had its 503. */
function serverTimeoutFor (timeLeft: TimeLeft): number {
  const left = timeLeft()
  if (left === 0) throw new Error('too late')
  return Math.ceil(left - Math.min(HEAD_START, left / 10))
}

export function noAnswerWithin (ms: number): Error {
  return new Error(`PostgreSQL did not answer within ${ms} ms`)
}

/** Gives up the connection if `answer` does not come in time. */
export function answerWithin (ms: number, client: QueueClient, answer: Promise<QueryResult>): Promise<QueryResult> {
  function onLate (): Error {
    client.socket.destroy()
    return noAnswerWithin(ms)
  }
  return within(ms, onLate, () => answer)
}
