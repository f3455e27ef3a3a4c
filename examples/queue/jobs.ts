import { setTimeout as sleep } from 'node:timers/promises'
import type { JobContext } from 'fastify-defer/queue'

/** The warehouse of this example is down the first time that it hears of an order. */
const ordersTried = new Set<string>()

export const jobs = {
  sendReceipt: {
    attempts: 5,
    timeout: 10_000,
    async handler ({ orderId }: { orderId: string }, { signal, attempt }: JobContext): Promise<void> {
      await sleep(100, undefined, { signal }) // a mail server
      console.log(`receipt sent for order ${orderId} on attempt ${attempt}`)
    }
  },

  shipOrder: {
    attempts: 1,
    handler ({ orderId }: { orderId: string }): void {
      if (!ordersTried.has(orderId)) {
        ordersTried.add(orderId)
        throw new Error('the warehouse did not take the order', { cause: new Error('connect ECONNREFUSED') })
      }
      console.log(`order ${orderId} shipped`)
    }
  },

  buildReport: {
    keepResult: true,
    async handler ({ month }: { month: string }, { signal }: JobContext) {
      await sleep(300, undefined, { signal }) // a slow query
      return { month, orders: 1 }
    }
  }
}

type ShopJobs = typeof jobs

declare module 'fastify-defer/queue' {
  interface Jobs extends ShopJobs {}
}
